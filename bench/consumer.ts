import { setTimeout as sleep } from "node:timers/promises";
import { Kafka, logLevel } from "kafkajs";
import type { Job, Worker } from "../src/worker/index.js";
import { DOT, numberOf, type Task, type TaskResult } from "./task.js";

// A process that consumes as it is told: with the built worker library, or with plain kafkajs.

const library = new URL("../dist/src/worker/index.js", import.meta.url).href;
const { connect, work, workBatch } = (await import(library)) as typeof import("../src/worker/index.js");

/** Counts distinct messages, and keeps the clock from the first of them. */
class Tally {
  seen = 0;
  readonly all: Promise<void>;
  readonly latenciesMs: number[] = [];
  private readonly marks: Uint8Array;
  private startedAtMs = 0;
  private cpu = process.cpuUsage();
  private reachedAll!: () => void;

  constructor(
    private readonly task: Task,
    readonly total: number,
  ) {
    this.marks = new Uint8Array(task.count * task.sources.length);
    this.all = new Promise((resolve) => {
      this.reachedAll = resolve;
    });
  }

  note(source: number, number: number, value: Uint8Array): void {
    if (this.seen === 0) {
      this.startedAtMs = performance.now();
      this.cpu = process.cpuUsage();
    }
    if (this.task.latency) {
      const sentNs = BigInt(Buffer.from(value.subarray(value.indexOf(DOT) + 1)).toString());
      this.latenciesMs[number] = Number(process.hrtime.bigint() - sentNs) / 1e6;
    }
    if (this.marks[source * this.task.count + number] === 1) return;
    this.marks[source * this.task.count + number] = 1;
    if (++this.seen === this.total) this.reachedAll();
  }

  result(confirmed: number): TaskResult {
    const { user, system } = process.cpuUsage(this.cpu);
    const seconds = (performance.now() - this.startedAtMs) / 1000;
    return { seen: this.seen, confirmed, seconds, cpuSeconds: (user + system) / 1e6, latenciesMs: this.latenciesMs };
  }
}

const NO_VALUE = new Uint8Array();

function runJob({ jobMs = 0, slowMs = 0 }: Task, number: number): Promise<void> | undefined {
  return jobMs > 0 ? sleep(slowMs > 0 && number % 101 === 0 ? slowMs : jobMs) : undefined;
}

function heapInUse(): number {
  globalThis.gc?.();
  return process.memoryUsage().heapUsed;
}

/** Workers stop when the next task comes, so that their leaving is not counted. */
let stopEarlier: (() => Promise<unknown>) | undefined;

async function withSublet(task: Task): Promise<TaskResult> {
  await stopEarlier?.();
  const { target: server, concurrency, batchSize, delayFirst = 0 } = task;
  const tally = new Tally(task, (task.count - delayFirst) * task.sources.length);
  const heapBytes: number[] = [];
  const lastAtMs: number[] = [];
  let longestGapMs = 0;
  const handle = (source: number, job: Job<Uint8Array | null>): unknown => {
    const value = job.value as Uint8Array;
    const number = numberOf(value);
    if (number < delayFirst) return job.retry({ delayMs: 3_600_000 });
    tally.note(source, number, value);
    if (task.watchHeap && (tally.seen === tally.total / 10 || tally.seen === tally.total)) heapBytes.push(heapInUse());
    if (task.latency) {
      const nowMs = performance.now();
      longestGapMs = Math.max(longestGapMs, nowMs - (lastAtMs[job.partition] ?? nowMs));
      lastAtMs[job.partition] = nowMs;
    }
    if (task.holdFirst && number === 0) return tally.all;
    return runJob(task, number);
  };
  const start = (queue: string, source: number): Worker =>
    batchSize === undefined
      ? work({ server, queue, concurrency }, (job) => handle(source, job))
      : workBatch({ server, queue, concurrency, batchSize }, (jobs) => {
          for (const job of jobs) handle(source, job);
        });
  const workers = task.sources.flatMap((queue, source) =>
    Array.from({ length: task.workers ?? 1 }, () => start(queue, source).on("disconnected", () => undefined)),
  );
  await Promise.all(workers.map((worker) => new Promise<void>((resolve) => worker.once("connected", resolve))));
  while (task.workers && workers.some((worker) => worker.status().settling !== "stream")) await sleep(10);
  process.send?.("ready");
  await tally.all;
  const acked = (): number => workers.reduce((sum, worker) => sum + worker.status().counts.ack, 0);
  while (acked() < tally.total) await sleep(1);
  // Confirmed means stored in Kafka, as it does for the others.
  const { admin, close } = connect({ server });
  for (const queue of task.sources)
    while (delayFirst === 0 && (await admin.getLag({ queue })).totalLag > 0n) await sleep(2);
  const result = { ...tally.result(acked()), heapBytes, longestGapMs };
  close();
  stopEarlier = () => Promise.all(workers.map((worker) => worker.stop()));
  return result;
}

async function withKafkajs(task: Task): Promise<TaskResult> {
  const tally = new Tally(task, task.count);
  const consumer = new Kafka({ brokers: [task.target], logLevel: logLevel.NOTHING }).consumer({
    groupId: `plain-${Math.random()}`,
    maxWaitTimeInMs: 500,
  });
  const committed = new Map<number, number>();
  const confirmed = (): number => [...committed.values()].reduce((sum, offset) => sum + offset, 0);
  consumer.on(consumer.events.COMMIT_OFFSETS, ({ payload }) => {
    for (const { partition, offset } of payload.topics.flatMap(({ partitions }) => partitions))
      committed.set(partition, Number(offset));
  });
  await consumer.subscribe({ topics: [...task.sources], fromBeginning: true });
  await consumer.run({
    eachMessage: async ({ message }) => tally.note(0, numberOf(message.value as Buffer), message.value as Buffer),
  });
  process.send?.("ready");
  await tally.all;
  while (confirmed() < task.count) await sleep(1);
  const result = tally.result(confirmed());
  await consumer.disconnect();
  return result;
}

/** The same jobs with no queue at all, each started as soon as a place is free. */
async function withNoQueue(task: Task): Promise<TaskResult> {
  const tally = new Tally(task, task.count);
  let next = 0;
  const keepBusy = async (): Promise<void> => {
    for (let number = next++; number < task.count; number = next++) {
      tally.note(0, number, NO_VALUE);
      await runJob(task, number);
    }
  };
  process.send?.("ready");
  await Promise.all(Array.from({ length: task.concurrency ?? 1 }, keepBusy));
  return tally.result(task.count);
}

const WAYS = { sublet: withSublet, kafkajs: withKafkajs, "no queue": withNoQueue };

process.on("message", async (task: Task) => process.send?.(await WAYS[task.kind](task)));
process.on("disconnect", () => process.exit());
