import { durationMs, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { missingTopic } from "../../src/log/log-error.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { FILTER } from "../simulation/kafka.js";
import { crash, explain, HOUR_MS, lagOf, metricOf, produceEach, queue, work } from "../simulation/one-partition.js";
import { offsets, text } from "../support/puller.js";
import { range, sorted } from "../support/until.js";

// A topic whose messages Kafka removes after a minute.

const RETENTION_MS = 60_000;
const WAIT_MS = 300_000;

async function start(texts = {}, maxBufferBytes = 16 * MIB) {
  const hand = await ByHand.start(maxBufferBytes, [queue(texts)]);
  await hand.stage.kafka.expire("jobs", RETENTION_MS);
  await hand.stage.pass(6000);
  return hand;
}

/** Every other one of `count` messages is scheduled, and retention has removed them all. */
async function expired(count: number, texts = {}) {
  const hand = await start(texts);
  produceEach(
    hand,
    range(count).map((n) => ({ bytes: 10, dueInMs: n % 2 === 1 ? WAIT_MS : undefined })),
  );
  await work(hand);
  await hand.stage.pass(RETENTION_MS + 2000);
  expect([(await lagOf(hand)).startOffset, hand.stage.kafka.state.copyCount]).toEqual([BigInt(count), count / 2]);
  return hand;
}

const odd = (count: number) => range(count / 2).map((n) => n * 2 + 1);
const missed = async (hand: ByHand) => Number((await hand.call("getLag", { queue: "jobs" })).outcomes?.missed);
const isWhole = (hand: ByHand, lease: Lease) =>
  hand.stage.judge
    .queue("jobs")
    .partition("jobs", 0)
    .find(Number(lease.offset))
    ?.hasContent(lease as never);

test.each([
  { count: 30, onOffsetOutOfRange: "fail" },
  { count: 30, onOffsetOutOfRange: "latest" },
  { count: 24_000, onOffsetOutOfRange: "fail" },
])(
  "$count messages that are retried, scheduled or parked outlive retention and a crash ($onOffsetOutOfRange)",
  async ({ count, ...texts }) => {
    const hand = await start({ ordering: "key", ...texts });
    // Of each three keys one is retried, one is scheduled and one is done. Each has two messages.
    const half = count / 2;
    produceEach(
      hand,
      range(count).map((n) => ({ key: `k${n % half}`, dueInMs: n < half && n % 3 === 1 ? WAIT_MS : undefined })),
    );
    await work(hand, ({ offset }) => offset % 3n === 0n, WAIT_MS);
    await hand.stage.pass(RETENTION_MS + 2000);
    expect((await lagOf(hand)).startOffset).toBe(BigInt(count));
    await crash(hand);
    expect(await work(hand)).toEqual([]);
    await hand.stage.pass(WAIT_MS);
    const leases = await work(hand);
    const order = new Map(offsets(leases).map((offset, at) => [offset, at]));
    expect(sorted(offsets(leases))).toEqual(range(count).filter((n) => n % 3 !== 2));
    expect(
      leases.filter(
        (lease) => !isWhole(hand, lease) || lease.attempt !== (lease.offset < half && lease.offset % 3n === 0n ? 2 : 1),
      ),
    ).toEqual([]);
    expect([...order].filter(([offset, at]) => at < (order.get(offset - half) ?? -1))).toEqual([]);
    await hand.stage.pass(4000);
    expect([hand.stage.kafka.state.live.size, await missed(hand), hand.bugs]).toEqual([0, 0, []]);
  },
);

test("a long wait is copied before a clean stop ends, and only what may outlast retention is", async () => {
  const hand = await start();
  produceEach(hand, [{}, { dueInMs: 10_000 }, {}]);
  const [first] = await hand.receive("jobs", 2);
  await hand.call("nack", { leaseIds: [first.id], delay: { seconds: 90n } });
  await hand.stage.through(hand.server.stop(0));
  expect(hand.stage.kafka.state.copyCount).toBe(1);
  await hand.stage.pass(WAIT_MS);
  hand.server = hand.stage.startServer();
  await hand.stage.pass(2000);
  expect(await work(hand)).toMatchObject([{ offset: 0n, attempt: 2 }]);
  // The other lease is still live.
  expect(await missed(hand)).toBe(1);
});

test("a copy goes when its own message finishes, and a dead letter can be made of one", async () => {
  const hand = await expired(10);
  await crash(hand);
  await hand.call("resolveMessage", { queue: "jobs", offset: 5n, action: Resolution.SKIP });
  await hand.call("resolveMessage", { queue: "jobs", offset: 7n, action: Resolution.DEAD_LETTER });
  await hand.stage.pass(3000);
  expect([...hand.stage.kafka.state.live.keys()].map((key) => JSON.parse(key)[4])).toEqual([1, 3, 9]);
  expect((await hand.call("listDeadLetters", { queue: "jobs" })).deadLetters).toMatchObject([
    { record: { offset: 7n } },
  ]);
});

test.each([10, 30_000])(
  "a Seek to the earliest of %i keeps what lives on as copies, and one to the latest removes them",
  async (count) => {
    const hand = await expired(count);
    const { partitions } = await hand.call("seek", { queue: "jobs", target: { case: "earliest", value: true } });
    expect(partitions).toMatchObject([{ skipped: 0n, error: "" }]);
    await hand.stage.pass(5000);
    await crash(hand);
    await hand.stage.pass(5000);
    expect([(await lagOf(hand)).scheduled, await missed(hand)]).toEqual([BigInt(count / 2), 0]);
    await hand.call("seek", { queue: "jobs", target: { case: "latest", value: true } });
    await hand.stage.pass(5000);
    expect(hand.stage.kafka.state.live.size).toBe(0);
  },
);

test("a new owner that may not read the copies waits and says why, and loses none", async () => {
  const hand = await expired(10);
  hand.stage.kafka.state.setMode("denied");
  await crash(hand);
  await hand.stage.pass(WAIT_MS);
  expect(await explain(hand)).toMatchObject({
    cause: Cause.BLOCKED,
    advice: expect.stringContaining("may have copies"),
  });
  hand.stage.kafka.state.setMode("works");
  await hand.stage.pass(3000);
  expect(offsets(await work(hand))).toEqual(odd(10));
});

test("copies are made again after the state topic is deleted", async () => {
  const hand = await start();
  produceEach(hand, jobs(5, { dueInMs: WAIT_MS }));
  await hand.stage.pass(1000);
  expect(hand.stage.kafka.state.copyCount).toBe(5);
  hand.stage.kafka.state.delete();
  await hand.stage.pass(RETENTION_MS + 2000);
  await crash(hand, WAIT_MS);
  expect(offsets(await work(hand))).toEqual(range(5));
});

test("copies that fail are reported with the time that is left, and made once they can be", async () => {
  const hand = await start();
  hand.stage.kafka.state.setMode("denied");
  produceEach(hand, [{ dueInMs: WAIT_MS }]);
  await hand.stage.pass(40_000);
  expect((await explain(hand)).advice).toMatch(
    /can remove waiting messages of jobs-0 in 20 s, because they cannot be copied: .*Create, Write and Read/,
  );
  expect(await metricOf(hand, "sublet_copies_failing{")).toBe(1);
  hand.stage.kafka.state.setMode("works");
  await hand.stage.pass(5000);
  expect([
    await metricOf(hand, "sublet_copies_failing{"),
    await metricOf(hand, "sublet_retention_left_seconds{"),
  ]).toEqual([0, undefined]);
  await crash(hand, WAIT_MS);
  expect(offsets(await work(hand))).toEqual([0]);
});

test("an unread backlog gets a warning with the time that is left, which ends when it has been read", async () => {
  const hand = await start();
  produceEach(hand, jobs(20_000));
  await hand.stage.pass(25_000);
  expect((await lagOf(hand)).retentionLeft).toBeUndefined();
  await hand.stage.pass(15_000);
  const { cause, advice } = await hand.call("explain", { queue: "jobs" });
  expect([cause, advice]).toEqual([
    Cause.NO_WORKERS,
    expect.stringContaining("can remove unread messages of jobs-0 in 20 s"),
  ]);
  expect(durationMs((await lagOf(hand)).retentionLeft as never)).toBeCloseTo(20_000, -3);
  expect(await metricOf(hand, "sublet_retention_left_seconds{")).toBeCloseTo(20, 0);
  await work(hand);
  expect((await lagOf(hand)).retentionLeft).toBeUndefined();
});

test("a queue's delay may be longer than retention", async () => {
  const hand = await start({ delay: `${WAIT_MS}ms` });
  for (const _ of range(100)) {
    produceEach(hand, jobs(100, { bytes: 10 }));
    await hand.stage.pass(200);
  }
  await hand.stage.pass(RETENTION_MS + 2000);
  await crash(hand, WAIT_MS);
  expect(sorted(offsets(await work(hand)))).toEqual(range(10_000));
});

test("copies outlast a lost chain of state records, and go when their group's commits have", async () => {
  const hand = await expired(30_000);
  const { state, log } = hand.stage.kafka;
  await hand.stage.through(hand.server.stop(0));
  const records = new Set([...state.live].filter(([key]) => !key.startsWith('["copy"')).map(([, { value }]) => value));
  const stored = log.partition({ topic: "_sublet.state", partition: 0 });
  const gone = [...stored.read(0, Infinity).pieces].flatMap(({ messages }) =>
    messages.filter(({ value }) => records.has(value as never)),
  );
  stored.remove((offset) => gone.some((each) => each.offset === offset));
  hand.server = hand.stage.startServer();
  await hand.stage.pass(10_000);
  expect([await metricOf(hand, "sublet_states_lost_total{"), (await lagOf(hand)).scheduled]).toEqual([1, 15_000n]);
  log.coordinator("sublet.jobs").commits.clear();
  hand.server.crash();
  hand.stage.fileQueues.splice(0);
  hand.server = hand.stage.startServer();
  await hand.stage.pass(HOUR_MS - 60_000);
  expect(state.copyCount).toBe(15_000);
  await hand.stage.pass(120_000);
  expect(state.copyCount).toBe(0);
});

test.each(["fail", "latest"])(
  "filtered offsets after a parked copy are not taken for a loss (%s)",
  async (onOffsetOutOfRange) => {
    const hand = await start({ ordering: "key", filter: FILTER, onOffsetOutOfRange });
    produceEach(hand, [{ key: "a", dueInMs: WAIT_MS }, { key: "a" }]);
    await hand.stage.pass(45_000);
    produceEach(hand, jobs(3, { mark: "unwanted" }));
    await hand.stage.pass(RETENTION_MS + 2000);
    produceEach(hand, jobs(2, { dueInMs: 20_000 }));
    await hand.restart();
    await hand.stage.pass(WAIT_MS);
    expect([sorted(offsets(await work(hand))), await missed(hand)]).toEqual([[0, 1, 5, 6], 0]);
  },
);

test.each([
  ["partition", "scheduled"],
  ["key", "scheduled"],
  ["partition", "retried"],
])(
  "under %s order, more than is read ahead outlives retention behind a %s message, with no false warning",
  async (ordering, how) => {
    const hand = await start({ ordering }, 128 * MIB);
    produceEach(hand, [
      { key: "a", dueInMs: how === "scheduled" ? WAIT_MS : undefined },
      ...jobs(3000, { key: "a", bytes: 1000 }),
    ]);
    await work(hand, () => true, WAIT_MS);
    await hand.stage.pass(45_000);
    await hand.restart();
    await hand.stage.pass(8000);
    expect((await lagOf(hand)).retentionLeft).toBeUndefined();
    await hand.stage.pass(WAIT_MS);
    expect(offsets(await work(hand))).toEqual(range(3001));
  },
);

test("two reports of a missing topic with an outage between them remove no copy", async () => {
  const hand = await expired(10);
  const { kafka, time } = hand.stage;
  const { describeTopics } = kafka.log;
  kafka.log.describeTopics = async (names) =>
    names?.join() === "jobs" ? new Map([["jobs", missingTopic("jobs")]]) : describeTopics.call(kafka.log, names);
  await hand.stage.pass(16_000);
  kafka.downUntilMs = time.nowMs + HOUR_MS;
  await hand.stage.pass(HOUR_MS + 16_000);
  expect(kafka.state.copyCount).toBe(5);
});

test("a copy of a message that an unclean election has cut off is not served for its successor", async () => {
  const hand = await start();
  produceEach(
    hand,
    ["kept", "old"].map((key) => ({ key, dueInMs: WAIT_MS })),
  );
  await hand.stage.pass(2000);
  hand.stage.kafka.log.partition({ topic: "jobs", partition: 0 }).elect(1);
  await hand.stage.pass(500);
  produceEach(hand, [{ key: "new", dueInMs: 20_000 }]);
  await hand.stage.pass(3000);
  await crash(hand, WAIT_MS);
  expect([(await work(hand)).map(({ key }) => text(key)), await missed(hand)]).toEqual([["kept"], 1]);
});

test("copies that were made at two times are read back in few fetches", async () => {
  const hand = await start({ ordering: "key" });
  produceEach(
    hand,
    range(2000).map((n) => ({ key: `k${n >> 1}`, bytes: 1000, dueInMs: n % 2 === 0 ? WAIT_MS : undefined })),
  );
  await hand.stage.pass(RETENTION_MS + 2000);
  const { work: meter } = hand.stage.judge;
  const before = meter.reads;
  await crash(hand, WAIT_MS);
  expect(await work(hand)).toHaveLength(2000);
  expect(meter.reads - before).toBeLessThan(200);
});

test.each([
  [0, 5n],
  [-HOUR_MS, 0n],
])("a Seek to %i ms from now skips %i messages that live on as copies", async (fromNowMs, skipped) => {
  const hand = await expired(10);
  await hand.stage.kafka.log.changeSettings("jobs", { "retention.ms": `${24 * HOUR_MS}` });
  await hand.stage.pass(6000);
  const target = { case: "time", value: timestampFromMs(hand.server.clock.wallMs() + fromNowMs) } as const;
  expect((await hand.call("seek", { queue: "jobs", target })).partitions).toMatchObject([{ skipped }]);
});

test("a queue whose commits have expired starts with its copies", async () => {
  const hand = await expired(10);
  await hand.stage.through(hand.server.stop(0));
  hand.stage.kafka.log.coordinator("sublet.jobs").commits.clear();
  await crash(hand, WAIT_MS);
  expect([offsets(await work(hand)), await missed(hand)]).toEqual([odd(10), 0]);
});

test("the loss of copies whose messages are gone is logged when it is found", async () => {
  const hand = await expired(400);
  hand.stage.kafka.state.delete();
  await hand.stage.pass(30_000);
  expect(hand.stage.warnings.filter((line) => /have no copy/.test(line))).toHaveLength(1);
});

test("a message that is too large for the state topic is reported, holds up no other copy, and is tried again each minute", async () => {
  const hand = await start();
  const { state, log } = hand.stage.kafka;
  state.maxRecordBytes = 5000;
  produceEach(
    hand,
    [10_000, 10].map((bytes) => ({ bytes, dueInMs: WAIT_MS })),
  );
  await hand.stage.pass(10_000);
  expect([state.copyCount, await metricOf(hand, "sublet_copies_failing{")]).toEqual([1, 1]);
  await log.changeSettings("_sublet.state", { "max.message.bytes": "50000" });
  await hand.stage.pass(40_000);
  expect(state.copyCount).toBe(1);
  await hand.stage.pass(15_000);
  expect([state.copyCount, await metricOf(hand, "sublet_copies_failing{")]).toEqual([2, 0]);
});

test("copies that were made after an unclean election outlast a later Seek", async () => {
  const hand = await start();
  produceEach(hand, jobs(2, { dueInMs: WAIT_MS }));
  await hand.stage.pass(2000);
  hand.stage.kafka.log.partition({ topic: "jobs", partition: 0 }).elect(0);
  await hand.stage.pass(500);
  produceEach(hand, jobs(5, { dueInMs: WAIT_MS }));
  await hand.stage.pass(RETENTION_MS + 2000);
  await hand.call("seek", { queue: "jobs", target: { case: "earliest", value: true } });
  await hand.stage.pass(5000);
  await crash(hand, WAIT_MS);
  expect(offsets(await work(hand))).toEqual(range(5));
});
