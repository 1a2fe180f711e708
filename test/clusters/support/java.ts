import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, existsSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { cacheFolder, kafkaClassPath } from "../../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId, type Properties, singleNodeProperties } from "../../../src/dev/kafka-node.js";
import { tether } from "../../../src/dev/tether.js";
import { JavaClient, startJavaClient } from "../../support/java-client.js";
import { QUICK_START } from "../../support/local-kafka.js";
import { freePort } from "../../support/ports.js";
import { run } from "../../support/toolchains.js";
import { eventually, until } from "../../support/until.js";

export const START_TIMEOUT_MS = 180_000;
const FETCH_TIMEOUT_MS = 600_000;

export const javaSource = (name: string) => fileURLToPath(new URL(`${name}.java`, import.meta.url));

/** The class path of one of Apache Kafka's jars, without what it depends on. Maven fetches it the first time. */
export async function kafkaJar(artifact: string, version: string) {
  const folder = join(cacheFolder(), `${artifact}-${version}`);
  if (!existsSync(folder)) {
    await mkdir(cacheFolder(), { recursive: true });
    const work = await mkdtemp(`${folder}-partial-`);
    const copy = [`-Dartifact=org.apache.kafka:${artifact}:${version}`, `-DoutputDirectory=${work}`];
    try {
      await run("mvn", ["-q", "-B", "dependency:copy", ...copy], { cwd: work, timeout: FETCH_TIMEOUT_MS });
      await rename(work, folder);
    } finally {
      await rm(work, { recursive: true, force: true });
    }
  }
  return join(folder, "*");
}

/** One running broker and a client of it. `plugin` is a Java class of this folder, for the broker's class path. */
export async function startBroker(
  options: { version?: string; plugin?: string; properties?: (port: number) => Properties } = {},
) {
  const { version, plugin, properties } = options;
  const [jars, port] = [await kafkaClassPath(version), await freePort()];
  const classes = mkdtempSync(join(tmpdir(), "sublet-test-"));
  if (plugin !== undefined) await run("javac", ["-proc:none", "-cp", jars, "-d", classes, javaSource(plugin)]);
  const node = new KafkaNode({
    classPath: [jars, classes].join(delimiter),
    clusterId: newClusterId(),
    javaFlags: QUICK_START,
    properties: { ...singleNodeProperties(port, await freePort()), "log.cleaner.enable": false, ...properties?.(port) },
  });
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  const kafka = new JavaClient(`127.0.0.1:${port}`, java.port);
  await eventually(() => kafka.commits("any"), START_TIMEOUT_MS);
  return {
    node,
    kafka,
    async stop() {
      await Promise.all([java.stop(), node.destroy()]);
      rmSync(classes, { recursive: true, force: true });
    },
  };
}

export type Broker = Awaited<ReturnType<typeof startBroker>>;

/** A Java program that takes one file of properties, as ZooKeeper, MirrorMaker and old brokers do. */
export class JavaProgram {
  readonly folder = mkdtempSync(join(tmpdir(), "sublet-kafka-"));
  private child: ChildProcess | undefined;

  constructor(
    private readonly classPath: string,
    private readonly mainClass: string,
    private readonly javaFlags: string[] = [],
  ) {}

  /** Resolves once `isUp` gives true. If it never does, the error has the end of the program's output. */
  async start(properties: Properties, isUp: () => Promise<boolean>) {
    const [file, logPath] = [join(this.folder, "program.properties"), join(this.folder, "program.log")];
    const lines = Object.entries(properties).map(([key, value]) => `${key}=${value}\n`);
    writeFileSync(file, lines.join(""));
    const output = openSync(logPath, "w");
    const flags = ["-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", ...QUICK_START, ...this.javaFlags];
    this.child = spawn("java", [...flags, "-cp", this.classPath, this.mainClass, file], {
      stdio: ["ignore", output, output],
    });
    closeSync(output);
    tether(this.child);
    const ended = await until(() => !this.isRunning || isUp(), START_TIMEOUT_MS).catch(() => false);
    if (!ended || !this.isRunning)
      throw new Error(`${this.mainClass} did not start:\n${readFileSync(logPath, "utf8").slice(-2000)}`);
  }

  async stop(signal: NodeJS.Signals = "SIGKILL") {
    if (this.child === undefined || !this.isRunning) return;
    const exited = once(this.child, "exit");
    this.child.kill(signal);
    await exited;
  }

  /** Kills it and deletes its data. */
  async destroy() {
    await this.stop();
    rmSync(this.folder, { recursive: true, force: true });
  }

  private get isRunning() {
    return this.child?.exitCode === null && this.child.signalCode === null;
  }
}
