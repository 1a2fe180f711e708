import { createHook } from "node:async_hooks";
import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createPublisher, type Job, work, workBatch } from "sublet-broker/worker";
import { seeded } from "../support/until.js";

// The process that the soak watches: a worker, a batch worker and a publisher, from the built library.

const [server, singles, batches, seed] = process.argv.slice(2);
const random = seeded(Number(seed));
const PUBLISH_EVERY_MS = 100;
const MESSAGES_EACH = 40;
const MAX_PUBLISHES_OUT = 50;
/** Past the queues' `maxLease`. */
const HANG_MS = 9000;

/** Unlike Node's own list, this has those that do not keep the process alive. */
const handles = new Set<number>();
const KINDS = new Set(["Timeout", "TCPWRAP", "HTTP2SESSION", "HTTP2STREAM"]);
createHook({ init: (id, kind) => KINDS.has(kind) && handles.add(id), destroy: (id) => handles.delete(id) }).enable();

const counts = { published: 0, unconfirmed: 0, runs: 0, disconnected: 0, lost: 0, stuck: 0, unsettled: 0 };
/** Numbers that Kafka has confirmed and no handler has finished, and those that were finished before that. */
const owed = new Set<number>();
const sending = new Set<number>();

async function handle({ value, attempt, signal, retry }: Job<string | null>) {
  const dice = attempt > 1 ? 1 : random();
  counts.runs++;
  if (dice < 0.01) throw new Error("a job fails", { cause: new Error("for a reason") });
  if (dice < 0.02) return retry({ delayMs: 200 });
  await (dice < 0.0204 ? sleep(HANG_MS) : sleep(dice < 0.025 ? 1500 : 5, undefined, { signal }));
  owed.delete(Number(value));
  sending.delete(Number(value));
}

function start() {
  const common = { server, decode: "text", silenceMs: 5000 } as const;
  const workers = [
    work({ ...common, queue: singles, concurrency: 24 }, handle),
    workBatch({ ...common, queue: batches, batchSize: 20, concurrency: 16 }, (jobs) => Promise.all(jobs.map(handle))),
  ];
  for (const worker of workers) {
    for (const name of ["disconnected", "lost", "stuck", "unsettled"] as const) worker.on(name, () => counts[name]++);
    worker.on("failed", () => {}).on("split", () => {});
  }
  return workers;
}

let workers = start();
const publisher = createPublisher({ server, silenceMs: 5000 });
let [next, publishesOut] = [0, 0];
let traffic: NodeJS.Timeout | undefined;

async function publish() {
  if (publishesOut >= MAX_PUBLISHES_OUT) return;
  const numbers = Array.from({ length: MESSAGES_EACH }, () => next++);
  for (const number of numbers) sending.add(number);
  publishesOut++;
  const messages = numbers.map((number) => ({ value: String(number).padEnd(500) }));
  const isStored = await publisher.publish(random() < 0.7 ? singles : batches, messages).then(Boolean, () => false);
  publishesOut--;
  counts[isStored ? "published" : "unconfirmed"] += MESSAGES_EACH;
  for (const number of numbers) if (sending.delete(number) && isStored) owed.add(number);
}

const ORDERS = {
  go() {
    traffic = setInterval(publish, PUBLISH_EVERY_MS);
  },
  rest: () => clearInterval(traffic),
  async pause() {
    await Promise.all(workers.map((worker) => worker.pause()));
    await Promise.all(workers.map((worker) => worker.resume()));
  },
  async replace() {
    await Promise.all(workers.map((worker) => worker.stop()));
    workers = start();
  },
  isCalm: () =>
    owed.size + publishesOut === 0 &&
    workers.map((worker) => worker.status()).every(({ held, running, connected }) => held + running === 0 && connected),
  owed: () => owed.size,
  async sample() {
    // The hook hears of a handle's end only after a collection.
    for (let round = 0; round < 3; round++) await sleep(50, globalThis.gc?.());
    const { heapUsed, external, rss } = process.memoryUsage();
    const descriptors = readdirSync("/proc/self/fd").length;
    return {
      heapMiB: (heapUsed + external) / 2 ** 20,
      rssMiB: rss / 2 ** 20,
      handles: handles.size,
      descriptors,
      ...counts,
    };
  },
  async end() {
    await Promise.all(workers.map((worker) => worker.stop()));
    publisher.close();
    setImmediate(() => process.disconnect());
  },
};

process.on("message", async (order: keyof typeof ORDERS) => process.send?.({ answer: await ORDERS[order]() }));
