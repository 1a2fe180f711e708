import { expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, ids, numberOf, Puller } from "../support/puller.js";
import { complaintsOf, failureOf, useSecuredBroker } from "../support/secured-broker.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, range, until } from "../support/until.js";

const newUser = useSecuredBroker();
const QUOTA_BYTES_PER_SECOND = 100_000;
/** Kafka holds a connection back for longer than this at a time. */
const SETTINGS = { kafka: { requestTimeout: "3s", sessionTimeout: "30s" } };

async function throttledSeconds({ url }: ServerProcess, quota: string) {
  const lines = (await (await fetch(`${url}/metrics`)).text()).split("\n");
  const line = lines.find((each) => each.startsWith(`sublet_kafka_throttled_seconds_total{quota="${quota}"} `));
  return Number(line?.split(" ")[1]);
}

test("a Publish that producer_byte_rate holds back for long succeeds whole, with each message once", async () => {
  const user = newUser();
  const [topic] = await Promise.all([user.kafka.createTopic(), user.fillQueue(0), user.allowEverything()]);
  await Promise.all([
    user.allow("Topic", topic, "Write"),
    user.setQuotas({ producer_byte_rate: QUOTA_BYTES_PER_SECOND }),
  ]);
  const server = await user.serve({}, SETTINGS);
  // Enough that the call outlasts the 20 s for which a write is tried.
  const count = 550;
  const messages = range(count).map((index) => ({ value: Buffer.from(String(index).padEnd(10_000, ".")) }));
  const { results } = await server.dispatch.publish({ topic, messages });

  expect(results.map(({ offset, error }) => error || Number(offset))).toEqual(range(count));
  expect((await user.kafka.consume(topic)).map(({ value }) => numberOf({ value }))).toEqual(range(count));
  expect(complaintsOf(server).join("\n")).not.toContain("unreachable");
  expect(await throttledSeconds(server, "produce")).toBeGreaterThan(0);
});

test("a backlog that consumer_byte_rate holds back is explained as that, and is read once", async () => {
  const user = newUser();
  const { queue } = user;
  const count = 3000;
  await Promise.all([
    user.fillQueue(count, { bytes: 10_000 }),
    user.allowEverything(),
    user.setQuotas({ consumer_byte_rate: QUOTA_BYTES_PER_SECOND }),
  ]);
  const server = await user.serve({}, SETTINGS);
  const worker = acker(server, { queue });
  const said = () => [...complaintsOf(server), ...worker.idle.map(({ detail }) => detail)].join("\n");

  await eventually(async () =>
    expect(await server.admin.explain({ queue })).toMatchObject({
      cause: Cause.KAFKA_QUOTA,
      advice: expect.stringMatching(/consumer_byte_rate/),
    }),
  );
  await until(() => worker.idle.some(({ reason }) => reason === IdleReason.KAFKA_QUOTA));
  await until(async () => (await throttledSeconds(server, "fetch")) > 0);
  await worker.got(worker.leases.length + 1);
  expect([(await server.readyz()).status, worker.leases.length < count]).toEqual([200, true]);

  await user.setQuotas({ consumer_byte_rate: 1e9 });
  await user.committed(count);
  expect(worker.leases.map(numberOf)).toEqual(range(count));
  await until(async () => (await server.admin.explain({ queue })).cause === Cause.CAUGHT_UP);
  expect(said()).not.toContain("unreachable");
});

test.each(["before", "after"])(
  "a backlog from %s the start moves on under consumer_byte_rate while another queue keeps reading",
  async (when) => {
    const user = newUser();
    const { kafka, queue } = user;
    const [other] = await Promise.all([
      kafka.createTopic(),
      user.fillQueue(when === "before" ? 800 : 0, { bytes: 10_000, partitions: 4 }),
      user.allowEverything(),
      user.setQuotas({ consumer_byte_rate: QUOTA_BYTES_PER_SECOND }),
    ]);
    await user.allow("Topic", other, "Read");
    const server = await user.serve(
      {},
      { ...SETTINGS, queues: { [queue]: { topics: queue }, [other]: { topics: other } } },
    );
    const [backlog, live] = [acker(server, { queue }), acker(server, { queue: other })];
    let written = 0;
    // The other queue takes about a third of the quota, so the quota's window is never empty.
    const startedAtMs = performance.now();
    const trickle = async () => {
      if (written * 250 < performance.now() - startedAtMs) await kafka.fill(other, 1, { bytes: 8000, from: written++ });
    };
    if (when === "after") {
      await until(() => trickle().then(() => live.leases.length > 10));
      await kafka.fill(queue, 800, { bytes: 10_000 });
    }
    const liveBefore = live.leases.length;
    // Well over what the first burst lets through.
    await until(() => trickle().then(() => backlog.leases.length > 160), 150_000);
    expect(live.leases.length).toBeGreaterThan(liveBefore);
  },
);

test("a pause and a dead letter do not wait behind a Publish that producer_byte_rate holds back", async () => {
  const user = newUser();
  const { kafka, queue } = user;
  const [topic] = await Promise.all([kafka.createTopic({ partitions: 20 }), user.fillQueue(1), user.allowEverything()]);
  await Promise.all([
    user.allow("Topic", topic, "Write"),
    user.setQuotas({ producer_byte_rate: QUOTA_BYTES_PER_SECOND }),
  ]);
  const server = await user.serve({}, SETTINGS);
  const leases = await new Puller(server, { queue }).got(1);
  const messages = range(2000).map(() => ({ value: Buffer.alloc(10_000) }));
  let hasEnded = false;
  void failureOf(server.dispatch.publish({ topic, messages })).then(() => {
    hasEnded = true;
  });
  await until(async () => (await throttledSeconds(server, "produce")) > 0);

  await server.dispatch.nack({ leaseIds: ids(leases), action: NackAction.REJECT });
  await server.admin.pauseQueue({ queue });
  await user.committed(1);
  expect(hasEnded).toBe(false);
});
