import { type ChildProcess, fork, spawn } from "node:child_process";
import { on, once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { kafkaClassPath } from "../src/dev/kafka-jars.js";
import { tether } from "../src/dev/tether.js";
import { JavaClient, QUIET_JAVA, startJavaClient, uniqueName } from "../test/support/java-client.js";
import { singleBroker } from "../test/support/local-kafka.js";
import { ServerProcess } from "../test/support/server-process.js";
import type { Task, TaskResult } from "./task.js";

export const RUN_TIMEOUT_MS = 900_000;
const WARM_UP_MESSAGES = 400_000;
/** Messages of a latency run. A few come between the warm-up and the measured ones, so that it has drained. */
export const LATENCY = { count: 6400, rushed: 4000, measured: 2000, perSecond: 200 } as const;
const TICKS_PER_SECOND = 100;
const here = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

/** Figures of one run, by name. */
export type Sample = Readonly<Record<string, number>>;

export function cpuSeconds(pid: number | undefined): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]?.split(" ") ?? [];
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

export function peakMiB(pid: number | undefined): number {
  return Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) / 1024;
}

/** A Node process that consumes. */
export class Consumer<T extends object = Task> {
  readonly child: ChildProcess;

  constructor(script = "consumer.ts") {
    this.child = fork(here(script), {
      execArgv: [...process.execArgv, "--expose-gc", ...(process.env.BENCH_CONSUMER_FLAGS?.split(" ") ?? [])],
    });
  }

  /** `during` starts once it says that it is ready. */
  async run(task: T, during?: () => Promise<unknown>): Promise<TaskResult> {
    const messages = on(this.child, "message", { signal: AbortSignal.timeout(RUN_TIMEOUT_MS) });
    this.child.send(task);
    const next = async (): Promise<TaskResult> => {
      const [message] = (await messages.next()).value;
      if (message.failure !== undefined) throw new Error(message.failure);
      return message;
    };
    try {
      await next();
      return (await Promise.all([next(), during?.()]))[0];
    } finally {
      await messages.return?.();
    }
  }

  async stop(): Promise<void> {
    this.child.disconnect();
    await once(this.child, "exit");
  }
}

/** A process that answers each line of JSON with another. It lasts, so that Java's compiler stays warm from run to run. */
export class LinePeer {
  private readonly lines: AsyncIterator<string>;

  constructor(readonly child: ChildProcess) {
    tether(child);
    this.lines = createInterface(child.stdout as NodeJS.ReadableStream)[Symbol.asyncIterator]();
  }

  async ask(request: object, during?: () => Promise<unknown>): Promise<TaskResult> {
    this.child.stdin?.write(`${JSON.stringify(request)}\n`);
    if (during !== undefined) await this.lines.next().then(during);
    const { done, value } = await this.lines.next();
    if (done) throw new Error("the process ended with no result");
    return JSON.parse(value);
  }
}

/** Kafka and the clients that all cases share. */
export async function startRig() {
  const properties = {
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "share.coordinator.state.topic.num.partitions": 1,
    "group.share.heartbeat.interval.ms": 1000,
    "group.share.min.heartbeat.interval.ms": 1000,
    // Time for a stream to be waiting before a lone server is assigned its partitions.
    "group.initial.rebalance.delay.ms": 1000,
    "log.cleaner.backoff.ms": 15_000,
    "log.retention.check.interval.ms": 300_000,
  };
  const { node, brokers } = await singleBroker({ properties, javaFlags: [] });
  const [client] = await Promise.all([startJavaClient(), node.start()]);
  const kafka = new JavaClient(brokers, client.port);
  const classPath = await kafkaClassPath();
  const startPeer = (): LinePeer =>
    new LinePeer(
      spawn("java", [...QUIET_JAVA, "-Xmx2g", "-cp", classPath, here("ShareGroups.java")], {
        stdio: ["pipe", "pipe", "inherit"],
      }),
    );
  const [share, pacer] = [startPeer(), startPeer()];
  const warmTopic = await kafka.topicWith(WARM_UP_MESSAGES, { partitions: 6, bytes: 100, keys: 10_000 });
  const topics = new Map<string, Promise<string>>();

  /** Adds what every run reports, and refuses a run that did not see and confirm everything. */
  function sampleOf(result: TaskResult, total: number, brokerCpu: number): Sample {
    if (result.seen !== total || result.confirmed < total)
      throw new Error(`of ${total}, ${result.seen} were seen and ${result.confirmed} confirmed`);
    const sorted = (result.latenciesMs ?? []).slice(-LATENCY.measured).sort((a, b) => a - b);
    const at = (share: number): number => sorted[Math.floor(sorted.length * share)] as number;
    if (sorted.length > 0) return { p50Ms: at(0.5), p99Ms: at(0.99) };
    return {
      rate: total / result.seconds,
      clientUs: (result.cpuSeconds / total) * 1e6,
      brokerUs: ((cpuSeconds(node.pid) - brokerCpu) / total) * 1e6,
    };
  }

  /** A server that listens, and may not have joined its groups yet. */
  function launch(settings: object): Promise<ServerProcess> {
    const server = new ServerProcess({
      brokers,
      kafka: { sessionTimeout: "10s" },
      nodeFlags: process.env.BENCH_SERVER_FLAGS?.split(" "),
      ...settings,
    });
    tether(server.child);
    return server.listening();
  }

  return {
    kafka,
    brokers,
    sampleOf,
    brokerCpu: () => cpuSeconds(node.pid),
    warmUp: { topic: warmTopic, count: WARM_UP_MESSAGES },
    /** The same topic for the same request, so that peers read the same bytes. */
    topic(count: number, options: { partitions?: number; bytes?: number; keys?: number } = {}): Promise<string> {
      const spec = { partitions: 6, bytes: 100, ...options };
      const key = JSON.stringify([count, spec]);
      if (!topics.has(key)) topics.set(key, kafka.topicWith(count, spec));
      return topics.get(key) as Promise<string>;
    },
    pace: (topic: string, count: number, perSecond: number, rushed = 0) =>
      pacer.ask({ brokers, topic, count, perSecond, rushed }),
    async shareGroup(request: object, during?: () => Promise<unknown>): Promise<TaskResult> {
      const group = uniqueName("share");
      await kafka.call("configure", { group, settings: { "share.auto.offset.reset": "earliest" } });
      return share.ask({ brokers, group, ...request }, during);
    },
    sharePeakMiB: () => peakMiB(share.child.pid),
    launch,
    serve: async (settings: object): Promise<ServerProcess> => (await launch(settings)).ready(),
    async stop(): Promise<void> {
      share.child.kill("SIGKILL");
      pacer.child.kill("SIGKILL");
      await Promise.all([client.stop(), node.destroy()]);
    },
  };
}

export type Rig = Awaited<ReturnType<typeof startRig>>;
