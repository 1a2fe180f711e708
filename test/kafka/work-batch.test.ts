import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { type BatchJob, workBatch } from "../../src/worker/index.js";
import { gate } from "../support/library.js";
import { text } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

/** Each job's value is its number. */
function start(server, queue: string, options: object, handler) {
  const worker = workBatch({ server: server.url, queue, decode: "json", ...options }, handler);
  const events: string[] = [];
  for (const name of ["disconnected", "failed", "split", "lost", "unsettled"] as const)
    worker.on(name, () => events.push(name));
  onTestFinished(() => worker.pause());
  return Object.assign(worker, { events });
}

async function topicOf(values: readonly unknown[], keyOf = (_: unknown) => null) {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    values.map((value) => ({ key: keyOf(value), value: `${value}` })),
  );
  return queue;
}

const valuesOf = (jobs) => jobs.map(({ value }) => value);
const drained = (server, queue) => until(async () => (await server.lag(queue)).totalLag === 0);
const deadLetters = async (queue: string) =>
  (await kafka.consume(`${queue}.dlq`))
    .map(({ value, headers }) => `${value}: ${text(headers.find(([name]) => name === "__dlq.errors.message")?.[1])}`)
    .sort();

test("batches fill up, no more run at once than allowed, and the rest goes after maxWaitMs", async () => {
  const queue = await topicOf(range(1030));
  const server = await serve(queue);
  const batches: number[][] = [];
  let [running, most] = [0, 0];
  const worker = start(server, queue, { batchSize: 100, concurrency: 3, maxWaitMs: 3000 }, async (jobs) => {
    batches.push(valuesOf(jobs.splice(0)));
    most = Math.max(most, ++running);
    await until(() => most === 3);
    running--;
  });
  await drained(server, queue);
  expect(batches.map(({ length }) => length)).toEqual([...range(10).map(() => 100), 30]);
  expect([sorted(batches.flat()), most, worker.events]).toEqual([range(1030), 3, []]);
});

test.each([1, 3])(
  "with maxAttempts %i, a bad message goes to the dead-letter topic alone, and the others use no attempt",
  async (maxAttempts) => {
    const queue = await topicOf(range(500));
    const server = await serve(queue, { maxAttempts, backoff: { initial: "0s" } });
    const stored = [];
    const worker = start(server, queue, { batchSize: 200 }, (jobs) => {
      const bad = valuesOf(jobs).find((value) => value === 77 || value === 78 || value === 499);
      if (bad !== undefined) throw new Error(`row ${bad} is bad`);
      stored.push(...jobs);
    });
    await drained(server, queue);
    expect(await deadLetters(queue)).toEqual([499, 77, 78].map((n) => `${n}: row ${n} is bad`));
    expect(sorted(valuesOf(stored))).toEqual(range(499).filter((n) => n !== 77 && n !== 78));
    expect(stored.filter(({ attempt }) => attempt > 1)).toEqual([]);
    expect(worker.events.filter((name) => name === "failed")).toHaveLength(3 * maxAttempts);
    expect(worker.events).toContain("split");
  },
);

test("a message that makes its batch run out of time fails alone too", async () => {
  const queue = await topicOf(range(8));
  const server = await serve(queue, { maxAttempts: 1 });
  const stored: number[] = [];
  start(server, queue, { batchSize: 8, maxWaitMs: 5000, timeoutMs: 200 }, async (jobs, { signal }) => {
    if (!valuesOf(jobs).includes(5)) return void stored.push(...valuesOf(jobs.filter((job) => !job.signal.aborted)));
    await sleep(60_000, undefined, { signal }).catch(() => undefined);
    for (const job of jobs) job.ack();
  });
  await drained(server, queue);
  expect(await deadLetters(queue)).toEqual(["5: the handler took longer than 200 ms"]);
  expect(sorted(stored)).toEqual([0, 1, 2, 3, 4, 6, 7]);
});

test("the halves get values that the failed call has not changed", async () => {
  const queue = await topicOf(range(8).map((n) => `{"n":${n}}`));
  const server = await serve(queue, { maxAttempts: 1 });
  const stored: number[] = [];
  start(server, queue, { batchSize: 8, maxWaitMs: 5000 }, (jobs) => {
    for (const { value } of jobs) value.n += 100;
    if (jobs.some(({ offset }) => offset === 5n)) throw new Error("bad");
    stored.push(...jobs.map(({ value }) => value.n));
  });
  await drained(server, queue);
  expect(sorted(stored)).toEqual([100, 101, 102, 103, 104, 106, 107]);
});

test("a call that has been given up keeps its aborted signals, and has no say on its jobs any more", async () => {
  const queue = await topicOf(range(4));
  const server = await serve(queue, { maxAttempts: 1 });
  let abandoned: BatchJob[] | undefined;
  const aborted: boolean[] = [];
  start(server, queue, { batchSize: 4, maxWaitMs: 5000, timeoutMs: 200 }, (jobs) => {
    if (abandoned === undefined) {
      abandoned = jobs;
      return gate().opened;
    }
    aborted.push(...abandoned.map(({ signal }) => signal.aborted));
    abandoned[0].ack();
    abandoned[3].reject("too late");
    if (valuesOf(jobs).includes(0)) throw new Error("bad");
  });
  await drained(server, queue);
  expect([await deadLetters(queue), aborted.includes(false)]).toEqual([["0: bad"], false]);
});

test("a verdict on one job stands whether the handler returns or throws, and a value that does not decode is left out", async () => {
  const queue = await topicOf([0, 1, 2, 3, "{", '"four"', 5]);
  const server = await serve(queue, { maxAttempts: 0 });
  const calls: number[][] = [];
  const decode = z.number().refine(async () => true);
  const worker = start(server, queue, { batchSize: 7, maxWaitMs: 5000, decode }, (jobs) => {
    if (calls.push(valuesOf(jobs)) > 1) return jobs.find(({ value }) => value === 5)?.reject("five");
    jobs[0].ack();
    jobs[1].reject("one");
    jobs[2].retry({ delayMs: 3_600_000 });
    throw new Error("half done");
  });
  await eventually(() => expect(worker.status().counts).toMatchObject({ ack: 2, retry: 1, reject: 4 }));
  expect(calls).toEqual([[0, 1, 2, 3, 5], [3], [5]]);
  await eventually(async () =>
    expect(await deadLetters(queue)).toEqual([
      expect.stringMatching(/^"four": the value does not fit/),
      "1: one",
      "5: five",
      "{: the value is not JSON",
    ]),
  );
});

test("a slow batch keeps its leases, and one that waits longer than a third of its lease is not released", async () => {
  const queue = await topicOf(range(5));
  const server = await serve(queue, { lease: "3s" });
  const worker = start(server, queue, { maxWaitMs: 600_000 }, () => sleep(4000));
  await drained(server, queue);
  await worker.stop();
  expect(worker.status().counts).toEqual({ ack: 5, retry: 0, reject: 0, release: 0, lost: 0, unsettled: 0 });
});

test("a handler that returns because one job's lease was lost acks none of the others", async () => {
  const queue = await topicOf(range(3));
  const server = await serve(queue);
  const [started, stored] = [gate(), []];
  let isFirst = true;
  start(server, queue, { batchSize: 3, maxWaitMs: 2000 }, async (jobs) => {
    if (!isFirst) return void stored.push(...valuesOf(jobs));
    isFirst = false;
    started.open();
    await sleep(60_000, undefined, { signal: jobs[0].signal }).catch(() => undefined);
  });
  await started.opened;
  await server.admin.resolveMessage({ queue, partition: 0, offset: 0n, action: Resolution.SKIP });
  await drained(server, queue);
  expect(sorted(stored)).toEqual([1, 2]);
});

test("under key order a batch has each key once, and a stop releases what has not started", async () => {
  const queue = await topicOf(range(60), (n) => `k${n % 6}`);
  const server = await serve(queue, { ordering: "key" });
  const [batches, end] = [[], gate()];
  const worker = start(server, queue, { batchSize: 4 }, (jobs) =>
    batches.push(valuesOf(jobs)) === 5 ? end.opened : undefined,
  );
  await until(() => batches.length === 5 && worker.status().held === 6);
  const stopped = worker.stop();
  await until(() => worker.status().counts.release > 0);
  end.open();
  await stopped;
  start(
    server,
    queue,
    { batchSize: 4 },
    (jobs) => void batches.push(jobs.map(({ value, attempt }) => value * attempt)),
  );
  await drained(server, queue);
  for (const key of range(6))
    expect(batches.flat().filter((n) => n % 6 === key)).toEqual(range(10).map((n) => n * 6 + key));
  expect(batches.filter((batch) => new Set(batch.map((n) => n % 6)).size < batch.length)).toEqual([]);
});

test.each([
  [{ batchSize: 0 }, "batchSize must be a whole number from 1 to 50000, not 0"],
  [
    { batchSize: 10_000, concurrency: 6 },
    "batchSize times concurrency must be a whole number from 1 to 50000, not 60000",
  ],
  [{ maxWaitMs: -1 }, "maxWaitMs must be a whole number from 0"],
])("%o is refused", (options, message) => {
  expect(() => workBatch({ queue: "q", ...options }, () => undefined)).toThrow(message);
});
