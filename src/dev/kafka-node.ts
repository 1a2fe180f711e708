import { type ChildProcess, execFile, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { closeSync, existsSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { KafkaUnavailable } from "./kafka-jars.js";
import { LOOPBACK } from "./ports.js";
import { tether } from "./tether.js";

const START_TIMEOUT_MS = 180_000;
const POLL_MS = 100;

export type Properties = Readonly<Record<string, string | number | boolean>>;

export interface NodeOptions {
  readonly classPath: string;
  readonly clusterId: string;
  readonly properties: Properties;
  /** For the Java machine. */
  readonly javaFlags?: readonly string[];
  /** For Kafka's storage tool. */
  readonly formatFlags?: readonly string[];
}

export function newClusterId(): string {
  // A first byte of zero keeps the text from starting with a dash, which the tool would take for a flag.
  return Buffer.from(`00${randomUUID().replaceAll("-", "").slice(2)}`, "hex").toString("base64url");
}

/** What a cluster of one broker needs, whatever its controller: one copy of everything, and no waits. */
export const ONE_BROKER: Properties = {
  "offsets.topic.replication.factor": 1,
  "offsets.topic.num.partitions": 1,
  "transaction.state.log.replication.factor": 1,
  "transaction.state.log.min.isr": 1,
  "transaction.state.log.num.partitions": 1,
  "group.initial.rebalance.delay.ms": 0,
  "group.min.session.timeout.ms": 1000,
  "auto.create.topics.enable": false,
};

/** A broker that is its own controller. */
export function singleNodeProperties(port: number, controllerPort: number): Properties {
  return {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.quorum.voters": `1@${LOOPBACK}:${controllerPort}`,
    listeners: `PLAINTEXT://${LOOPBACK}:${port},CONTROLLER://${LOOPBACK}:${controllerPort}`,
    "controller.listener.names": "CONTROLLER",
    ...ONE_BROKER,
  };
}

/** One Apache Kafka process on this machine, with its data in a temporary folder. */
export class KafkaNode {
  readonly folder = mkdtempSync(join(tmpdir(), "sublet-kafka-"));
  private child: ChildProcess | undefined;

  constructor(private readonly options: NodeOptions) {}

  /** Resolves once it takes requests. After `kill`, it starts again with the data that it had. */
  async start(signal?: AbortSignal): Promise<void> {
    const { classPath, clusterId, properties, javaFlags = [], formatFlags = [] } = this.options;
    const data = join(this.folder, "data");
    const file = join(this.folder, "server.properties");
    const logPath = join(this.folder, "kafka.log");
    const lines = Object.entries({ ...properties, "log.dirs": data.replaceAll("\\", "/") }).map(
      ([key, value]) => `${key}=${value}\n`,
    );
    writeFileSync(file, lines.join(""));
    if (!existsSync(data)) {
      const format = ["kafka.tools.StorageTool", "format", "-t", clusterId, "-c", file, ...formatFlags];
      await promisify(execFile)("java", ["-XX:TieredStopAtLevel=1", "-cp", classPath, ...format], {
        signal,
        timeout: START_TIMEOUT_MS,
      });
    }

    const logging = ["defaultLogLevel=warn", "log.kafka.server.KafkaRaftServer=info"].map(
      (item) => `-Dorg.slf4j.simpleLogger.${item}`,
    );
    const output = openSync(logPath, "w");
    // In a process group of its own, so that Ctrl-C does not stop it before the server has committed.
    const child = spawn("java", ["-Xmx1g", ...logging, ...javaFlags, "-cp", classPath, "kafka.Kafka", file], {
      stdio: ["ignore", output, output],
      detached: true,
    });
    closeSync(output);
    tether(child);
    this.child = child;
    const untilMs = performance.now() + START_TIMEOUT_MS;
    for (let text = ""; !text.includes("Kafka Server started"); text = readFileSync(logPath, "utf8")) {
      if (!this.isRunning || performance.now() > untilMs)
        throw new KafkaUnavailable(`Kafka did not start:\n${text.slice(-2000)}`);
      await sleep(POLL_MS, undefined, { signal });
    }
  }

  get pid(): number | undefined {
    return this.isRunning ? this.child?.pid : undefined;
  }

  async kill(): Promise<void> {
    if (this.child === undefined || !this.isRunning) return;
    const exited = once(this.child, "exit");
    this.child.kill("SIGKILL");
    await exited;
  }

  /** Kills it and deletes its data. */
  async destroy(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }

  private get isRunning(): boolean {
    return this.child?.exitCode === null && this.child.signalCode === null;
  }
}
