import { execFile, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { range, until } from "./until.js";

type Bytes = string | Uint8Array | null;

export interface TestRecord {
  key?: Bytes;
  value?: Bytes;
  headers?: [string, Bytes][];
  partition?: number;
  timestampMs?: number;
}

export const QUIET_JAVA = ["-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=off"];
const encode = (bytes?: Bytes) =>
  bytes === null || bytes === undefined ? null : Buffer.from(bytes).toString("base64");
const decode = (text: string | null) => (text === null ? null : Buffer.from(text, "base64"));

export const uniqueName = (prefix = "t") => `${prefix}-${randomBytes(5).toString("hex")}`;

/** Starts JavaClient.java. It ends by itself when this process does. */
export async function startJavaClient() {
  const source = fileURLToPath(new URL("JavaClient.java", import.meta.url));
  const child = spawn(
    "java",
    [...QUIET_JAVA, "-XX:TieredStopAtLevel=1", "-Xmx1500m", "-cp", await kafkaClassPath(), source],
    { stdio: ["pipe", "pipe", "inherit"] },
  );
  const exited = once(child, "exit");
  const [port] = await Promise.race([
    once(child.stdout, "data"),
    exited.then(() => Promise.reject(new Error("JavaClient did not start"))),
  ]);
  const stop = async () => {
    child.kill("SIGKILL");
    await exited;
  };
  return { port: Number(String(port)), stop };
}

/** One Kafka cluster, as Apache Kafka's own client and tools see it. */
export class JavaClient {
  constructor(
    readonly brokers: string,
    private readonly port: number,
  ) {}

  async call(command: string, args: object = {}) {
    const response = await fetch(`http://127.0.0.1:${this.port}/${command}`, {
      method: "POST",
      body: JSON.stringify({ brokers: this.brokers, ...args }),
    });
    const { result, error } = JSON.parse(await response.text());
    if (error !== undefined) throw new Error(`${command}: ${error}`);
    return result;
  }

  async createTopic(options: { topic?: string; partitions?: number; placement?: number[][]; settings?: object } = {}) {
    const topic = options.topic ?? uniqueName();
    await this.call("createTopic", { ...options, topic });
    await until(() =>
      this.call("endOffset", { topic, partition: (options.placement?.length ?? options.partitions ?? 1) - 1 }),
    );
    return topic;
  }

  /** A new topic that holds `count` messages, as `fill` writes them. */
  async topicWith(
    count: number,
    {
      partitions,
      settings,
      ...fill
    }: { partitions?: number; settings?: object; bytes?: number; keys?: number; config?: object } = {},
  ) {
    const topic = await this.createTopic({ partitions, settings });
    await this.fill(topic, count, fill);
    return topic;
  }

  /**
   * Message i has the value "i", padded with dots, and with `keys` the key "k" + i % keys. With a `seed`, each key is
   * drawn at random, and the result is how many messages each key got. That many as `scheduled` says, picked at random,
   * are due at random times from `dueAtMs` to `spreadMs` later.
   */
  fill(
    topic: string,
    count: number,
    options: {
      from?: number;
      bytes?: number;
      keys?: number;
      seed?: number;
      prefix?: string;
      config?: object;
      scheduled?: number;
      dueAtMs?: number;
      spreadMs?: number;
    } = {},
  ) {
    return this.call("fill", { topic, count, ...options });
  }

  produce(
    topic: string,
    records: TestRecord[],
    options: { transaction?: string; config?: object } = {},
  ): Promise<{ partition: number; offset: number }[]> {
    const encoded = records.map((record) => ({
      ...record,
      key: encode(record.key),
      value: encode(record.value),
      headers: record.headers?.map(([name, value]) => [name, encode(value)]),
    }));
    return this.call("produce", { topic, records: encoded, ...options });
  }

  async consume(topic: string) {
    const rows: [number, number, number, string | null, string | null, [string, string | null][]][] = await this.call(
      "consume",
      { topic },
    );
    return rows.map(([partition, offset, timestampMs, key, value, headers]) => ({
      partition,
      offset,
      timestampMs,
      key: decode(key),
      value: decode(value),
      headers: headers.map(([name, bytes]) => [name, decode(bytes)] as const),
    }));
  }

  async commits(group: string): Promise<Record<string, { offset: number; metadata: string }>> {
    return this.call("committed", { group });
  }

  /** The committed offsets of the default group of a queue that is named after its topic. */
  async committed(topic: string, partitions = 1) {
    const commits = await this.commits(`sublet.${topic}`);
    return range(partitions).map((partition) => commits[`${topic}-${partition}`]?.offset);
  }

  /** The rows of `kafka-consumer-groups --describe`, by partition. */
  async groupTool(group: string) {
    const tool = [
      "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand",
      "--bootstrap-server",
      this.brokers,
      "--describe",
      "--group",
      group,
    ];
    const { stdout } = await promisify(execFile)("java", [
      ...QUIET_JAVA,
      "-XX:TieredStopAtLevel=1",
      "-cp",
      await kafkaClassPath(),
      ...tool,
    ]);
    return stdout
      .split("\n")
      .map((line) => line.trim().split(/\s+/))
      .filter(([name]) => name === group)
      .map(([, , partition, committed, end, lag]) => ({
        partition: Number(partition),
        committed: Number(committed),
        end: Number(end),
        lag: Number(lag),
      }))
      .sort((a, b) => a.partition - b.partition);
  }
}
