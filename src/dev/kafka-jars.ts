import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

export const KAFKA_VERSION = "4.4.0";
const MIN_JAVA = 17;
const FETCH_TIMEOUT_MS = 15 * 60_000;
const run = promisify(execFile);

/** Kafka cannot be run on this machine. The message says why. */
export class KafkaUnavailable extends Error {}

export function cacheFolder(): string {
  return process.env.SUBLET_CACHE_DIR || join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "sublet");
}

export function hasJars(version = KAFKA_VERSION): boolean {
  return existsSync(join(cacheFolder(), `kafka-${version}`));
}

export async function checkJava(): Promise<void> {
  const { stderr } = await run("java", ["-version"]).catch(() => {
    throw new KafkaUnavailable("Java is not installed");
  });
  const major = Number(/version "(\d+)/.exec(stderr)?.[1]);
  if (major < MIN_JAVA)
    throw new KafkaUnavailable(`Kafka needs Java ${MIN_JAVA} or later, and this machine's is older`);
}

/** The class path of Apache Kafka and its tools. Maven fetches them the first time. */
export async function kafkaClassPath(version = KAFKA_VERSION, signal?: AbortSignal): Promise<string> {
  const folder = join(cacheFolder(), `kafka-${version}`);
  if (!hasJars(version)) {
    await mkdir(cacheFolder(), { recursive: true });
    const work = await mkdtemp(`${folder}-partial-`);
    try {
      await writeFile(join(work, "pom.xml"), pom(version));
      const options = { cwd: work, signal, timeout: FETCH_TIMEOUT_MS, shell: process.platform === "win32" };
      // Kafka 3 brings a second logger, which would hide the line that says it has started.
      const copy = ["dependency:copy-dependencies", "-DoutputDirectory=libs", "-DexcludeArtifactIds=slf4j-reload4j"];
      await run("mvn", ["-q", "-B", ...copy], options).catch(explainMaven);
      // The rename makes the cache whole or absent. If it fails, another process got there first.
      await rename(join(work, "libs"), folder).catch((error: unknown) => {
        if (!hasJars(version)) throw error;
      });
    } finally {
      await rm(work, { recursive: true, force: true });
    }
  }
  return join(folder, "*");
}

function explainMaven(error: NodeJS.ErrnoException & { stdout?: string }): never {
  if (error.name === "AbortError") throw error;
  if (error.code === "ENOENT") throw new KafkaUnavailable("Maven (mvn), which fetches Kafka, is not installed");
  throw new KafkaUnavailable(
    `Maven could not fetch Kafka: ${(error.stdout || error.message).split("\n", 1)[0]?.slice(0, 400)}`,
  );
}

function pom(version: string): string {
  const dependencies = [
    ["org.apache.kafka", "kafka_2.13", version],
    ["org.apache.kafka", "kafka-tools", version],
    ["org.slf4j", "slf4j-simple", "1.7.36"],
  ].map(
    ([group, artifact, at]) =>
      `<dependency><groupId>${group}</groupId><artifactId>${artifact}</artifactId><version>${at}</version></dependency>`,
  );
  const identity =
    "<modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>kafka</artifactId><version>1</version>";
  return `<project>${identity}<dependencies>${dependencies.join("")}</dependencies></project>`;
}
