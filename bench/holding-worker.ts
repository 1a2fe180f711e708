import { setTimeout as sleep } from "node:timers/promises";
import type { Job } from "../src/worker/index.js";
import { seeded } from "../test/support/until.js";
import type { HoldingTask } from "./holding-task.js";
import { numberOf, type TaskResult } from "./task.js";

// A process that consumes with the built worker library, and leaves some messages open.

const library = new URL("../dist/src/worker/index.js", import.meta.url).href;
const { connect, work } = (await import(library)) as typeof import("../src/worker/index.js");
const AN_HOUR = { delayMs: 3_600_000 };
const STALL_MS = 30_000;
const SEED = 1;

/** Marks exactly `picks` of `count` places, each as likely as any other. */
function scatter(picks: number, count: number): Uint8Array {
  const random = seeded(SEED);
  const marks = new Uint8Array(count);
  for (let at = 0, left = picks; left > 0; at++) {
    if (random() * (count - at) >= left) continue;
    marks[at] = 1;
    left--;
  }
  return marks;
}

const startClock = () => ({ atMs: performance.now(), cpu: process.cpuUsage() });

/** The library does not show it, so this reaches behind the job's one symbol. */
function leaseIdOf(job: Job): string {
  const [envelope] = Object.getOwnPropertySymbols(job);
  return (Reflect.get(job, envelope as symbol) as { notes: { lease: { id: string } } }).notes.lease.id;
}

async function run({
  target: server,
  queue,
  concurrency,
  count,
  delayed = 0,
  scheduled = 0,
  timesLateness,
  held,
}: HoldingTask): Promise<TaskResult> {
  const [isDelayed, isSeen] = [scatter(delayed, count), new Uint8Array(count)];
  const { admin, dispatch, close } = connect({ server });
  let clock: ReturnType<typeof startClock> | undefined;
  let holding: { readonly job: Job; readonly end: () => void } | undefined;
  /** The acked message with the highest offset. */
  let last: { readonly job: Job; readonly number: number } | undefined;
  /** Once the key is freed, the number of its latest message. */
  let latestOfKey: number | undefined;
  const latenciesMs: number[] = [];
  let failure: string | undefined;

  const handle = (job: Job): unknown => {
    clock ??= startClock();
    const number = numberOf(job.value as Uint8Array);
    if (isSeen[number] === 1) failure ??= `message ${number} went out twice`;
    isSeen[number] = 1;
    const dueAt = timesLateness ? job.headers[0]?.value : undefined;
    if (dueAt) latenciesMs.push(Date.now() - numberOf(dueAt));
    if (dueAt && (latenciesMs.at(-1) as number) < 0) failure ??= `message ${number} went out early`;
    if (isDelayed[number] === 1) return job.retry(AN_HOUR);
    if (held && !holding && job.keyText === held.key) {
      return new Promise<void>((end) => {
        holding = { job, end };
      });
    }
    if (latestOfKey !== undefined) {
      if (number <= latestOfKey) failure ??= `message ${number} went out after ${latestOfKey}, of the same key`;
      latestOfKey = number;
    }
    if (last === undefined || number > last.number) last = { job, number };
    return undefined;
  };

  if (!held?.freed) process.send?.("ready");
  const worker = work({ server, queue, concurrency }, (job) => handle(job));

  /** Waits until Kafka has stored the verdicts on all messages but those that `waiting` counts. */
  async function confirm(waiting: number): Promise<void> {
    const goal = count - scheduled - waiting;
    for (let [settled, movedAtMs] = [0, performance.now()]; settled < goal || (held && !holding); await sleep(1)) {
      if (failure !== undefined) throw new Error(failure);
      const { ack, retry } = worker.status().counts;
      if (ack + retry > settled) [settled, movedAtMs] = [ack + retry, performance.now()];
      if (settled > goal) throw new Error(`${settled - goal} messages went out while their key was held`);
      if (performance.now() - movedAtMs < STALL_MS) continue;
      const { advice } = await admin.explain({ queue }, { timeoutMs: STALL_MS });
      throw new Error(`${queue} stood at ${settled} of ${goal} for ${STALL_MS / 1000} s. Explain says: ${advice}`);
    }
    if (failure !== undefined) throw new Error(failure);
    if (last === undefined) return;
    // The committed offset says nothing here. An ack is safe to repeat, and the commit that stores this one has all below it.
    const { failures } = await dispatch.ack({ leaseIds: [leaseIdOf(last.job)], waitForCommit: true });
    if (failures.length > 0) throw new Error(`the last ack was not stored: ${failures[0]?.message}`);
  }

  let waiting = held?.count ?? 0;
  let timed = count - scheduled - waiting;
  await confirm(waiting);
  if (held?.freed && holding) {
    process.send?.("ready");
    [timed, waiting, clock] = [held.count, 0, startClock()];
    latestOfKey = numberOf(holding.job.value as Uint8Array);
    holding.end();
    await confirm(waiting);
  }
  const { atMs, cpu } = clock as ReturnType<typeof startClock>;
  const [seconds, { user, system }] = [(performance.now() - atMs) / 1000, process.cpuUsage(cpu)];

  const { totalBacklog } = await admin.getLag({ queue });
  if (Number(totalBacklog) !== waiting + delayed + scheduled)
    throw new Error(`the backlog is ${totalBacklog}, where ${waiting + delayed + scheduled} messages were left open`);
  // An ack would set the rest of the key going.
  if (waiting > 0) holding?.job.retry(AN_HOUR);
  holding?.end();
  await worker.stop();
  close();
  return { seen: timed, confirmed: timed, seconds, cpuSeconds: (user + system) / 1e6, latenciesMs };
}

process.on("message", async (task: HoldingTask) =>
  process.send?.(await run(task).catch((error: Error) => ({ failure: error.message }))),
);
process.on("disconnect", () => process.exit());
