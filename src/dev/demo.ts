import { setTimeout as sleep } from "node:timers/promises";
import { connect, createPublisher, type Job, work } from "../worker/index.js";

export const DEMO_QUEUE = "demo";
/** No worker takes from this one, so that it has messages for the person watching. */
export const TRY_QUEUE = "try";

const TRY_MESSAGES = 100;
const MESSAGES_PER_TICK = 4;
const PRODUCE_MS = 200;
const REPORT_MS = 2000;
const BAD_ORDER_EVERY = 400n;
const CUSTOMERS = 200;
const REMINDER_EVERY_MS = 10_000;
const REMINDER_DELAY_MS = 30_000;
/** After about a day, it only drains. */
const MAX_MESSAGES = 2_000_000;

const WORKERS = [
  { workerId: "quick", concurrency: 4, jobMs: 100, failureRate: 0 },
  { workerId: "slow", concurrency: 4, jobMs: 3000, failureRate: 0 },
  { workerId: "flaky", concurrency: 2, jobMs: 300, failureRate: 0.3 },
];

function order(number: number): { key: string; value: string } {
  const customer = `customer-${Math.floor(Math.random() * CUSTOMERS)}`;
  return { key: customer, value: JSON.stringify({ order: number, customer }) };
}

/** A producer and three uneven workers, as any user's would be: through the public API. Runs until `signal`. */
export async function runDemo(server: string, print: (line: string) => void, signal: AbortSignal): Promise<void> {
  const publisher = createPublisher({ server });
  const { admin, close } = connect({ server });
  await publisher.publish(
    TRY_QUEUE,
    Array.from({ length: TRY_MESSAGES }, (_, number) => order(number)),
  );
  const workers = WORKERS.map(({ jobMs, failureRate, ...options }) => {
    const handle = async (job: Job): Promise<void> => {
      await sleep(jobMs * (0.5 + Math.random()), undefined, { signal }).catch(() => job.retry({ delayMs: 0 }));
      if (job.offset % BAD_ORDER_EVERY === 7n) job.reject("the order has no delivery address");
      if (Math.random() < failureRate) throw new Error("the payment service timed out");
    };
    // The progress line counts these, so they need no warning each.
    return work({ server, queue: DEMO_QUEUE, ...options }, handle).on("failed", () => undefined);
  });

  let produced = 0;
  const produce = async (): Promise<void> => {
    if (produced < MAX_MESSAGES)
      await publisher.publish(
        DEMO_QUEUE,
        Array.from({ length: MESSAGES_PER_TICK }, () => order(produced++)),
      );
  };
  // It has no key, so that it would hold back no order if the queue were given key order.
  const remind = async (): Promise<void> => {
    const value = JSON.stringify({ reminder: "ask for a review", order: produced });
    if (produced < MAX_MESSAGES) await publisher.publish(DEMO_QUEUE, { value, delayMs: REMINDER_DELAY_MS });
  };
  const report = async (): Promise<void> => {
    const { totalLag, totalBacklog, partitions } = await admin.getLag({ queue: DEMO_QUEUE });
    const counts = workers.map((worker) => worker.status().counts);
    const done = counts.map(({ ack }, index) => `${WORKERS[index]?.workerId} ${ack}`).join(", ");
    const retried = counts.reduce((sum, { retry }) => sum + retry, 0);
    const scheduled = partitions.reduce((sum, each) => sum + each.scheduled, 0n);
    print(
      `produced ${produced} | done: ${done} | retried ${retried} | scheduled ${scheduled} | lag ${totalLag}, backlog ${totalBacklog}`,
    );
  };
  const repeat = async (step: () => Promise<void>, everyMs: number): Promise<void> => {
    while (await sleep(everyMs, true, { signal }).catch(() => false))
      await step().catch((error: Error) => print(error.message));
  };
  await remind();
  await Promise.all([repeat(produce, PRODUCE_MS), repeat(remind, REMINDER_EVERY_MS), repeat(report, REPORT_MS)]);
  await Promise.all(workers.map((worker) => worker.stop()));
  publisher.close();
  close();
}
