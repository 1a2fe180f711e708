import { durationMs, timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import { describe, expect, test } from "vitest";
import { Cause, MessageState, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { START_WALL_MS } from "../simulation/fake-time.js";
import {
  crash,
  explain,
  HOUR_MS,
  lagOf,
  metricOf,
  produceEach,
  pull,
  queue,
  watchReads,
  work,
} from "../simulation/one-partition.js";
import { ms, offsets, text } from "../support/puller.js";
import { range, seeded, sorted } from "../support/until.js";

const DAY_MS = 24 * HOUR_MS;
const start = (texts = {}, maxBufferBytes = 16 * MIB) => ByHand.start(maxBufferBytes, [queue(texts)]);
const resolve = (hand: ByHand, offset: number, action: Resolution) =>
  hand.call("resolveMessage", { queue: "jobs", offset: BigInt(offset), action });

function dueAtMs({ headers }: Lease) {
  const value = text(headers.find(({ key }) => key === "sublet-deliver-at")?.value);
  return value ? Number(value) || Date.parse(value) : undefined;
}

/** A free worker. Gives how late each lease is by its server's clock, as they come. */
function watchLateness(hand: ByHand, dueOf = dueAtMs) {
  const { clock } = hand.server;
  const late: number[] = [];
  const seen = pull(hand, 1000, (lease) => {
    const atMs = dueOf(lease);
    if (atMs !== undefined) late.push(clock.wallMs() - atMs);
    return false;
  });
  return { seen, late };
}

function expectOnTime(late: number[], count: number) {
  const inOrder = sorted(late);
  expect(late).toHaveLength(count);
  expect(inOrder[0]).toBeGreaterThanOrEqual(0);
  expect(inOrder[Math.floor((count - 1) * 0.99)]).toBeLessThan(250);
}

/** Few fit in a checkpoint, and many spill. */
const SIZES = [10, 30_000];

describe.each(SIZES)("with every other one of %i messages scheduled", (count) => {
  async function scattered(texts = {}, inMs = 120_000) {
    const hand = await start(texts);
    const random = seeded(1);
    produceEach(
      hand,
      range(count).map((n) => ({
        bytes: 10,
        key: `k${n}`,
        dueInMs: n % 2 === 0 ? inMs + Math.floor(random() * 10_000) : undefined,
      })),
    );
    expect(await work(hand)).toHaveLength(count / 2);
    expect(hand.stage.kafka.state.live.size > 0).toBe(count > 1000);
    return hand;
  }

  test.each(["none", "key"])("each is on time through a crash and a restart, with ordering %s", async (ordering) => {
    const hand = await scattered({ ordering });
    await crash(hand);
    await hand.restart();
    expect(await lagOf(hand)).toMatchObject({ scheduled: BigInt(count / 2), delayed: 0n, ready: 0n });
    const { seen, late } = watchLateness(hand);
    await hand.stage.pass(140_000);
    expectOnTime(late, count / 2);
    expect([new Set(seen.map(({ attempt }) => attempt)), (await explain(hand)).cause, hand.bugs]).toEqual([
      new Set([1]),
      Cause.CAUGHT_UP,
      [],
    ]);
  });

  test("a new owner whose clock is behind holds back what the last one found due", async () => {
    const hand = await scattered();
    await hand.stage.pass(135_000);
    expect((await explain(hand)).cause).toBe(Cause.NO_WORKERS);
    await hand.stage.through(hand.server.stop(0));
    hand.server = hand.stage.startServer();
    hand.server.clock.skewMs = -60_000;
    const { late } = watchLateness(hand);
    await hand.stage.pass(80_000);
    expectOnTime(late, count / 2);
  });

  test.each([-DAY_MS, -500 * DAY_MS])(
    "a step of %i ms takes back what is due, and a step forward lets each go once",
    async (stepMs) => {
      const hand = await scattered();
      await hand.stage.pass(135_000);
      hand.stage.time.step(stepMs);
      expect(await work(hand)).toEqual([]);
      expect((await explain(hand)).cause).toBe(Cause.SCHEDULED);
      hand.stage.time.step(-stepMs);
      expect(sorted(offsets(await work(hand)))).toEqual(range(count / 2).map((n) => n * 2));
    },
  );

  test("an operator's run and skip outlast a restart", async () => {
    const hand = await scattered({}, DAY_MS);
    await resolve(hand, count - 2, Resolution.RETRY);
    await resolve(hand, count - 4, Resolution.SKIP);
    await hand.restart();
    await crash(hand);
    expect(await work(hand)).toMatchObject([{ offset: BigInt(count - 2), attempt: 1 }]);
    expect((await lagOf(hand)).scheduled).toBe(BigInt(count / 2 - 2));
  });
});

test("scheduled messages, and those behind them, are shown apart and are not stuck", async () => {
  const hand = await start({ ordering: "key" });
  const atMs = START_WALL_MS + hand.stage.time.nowMs;
  produceEach(hand, [{ key: "a", dueInMs: DAY_MS }, { key: "a" }, { key: "b", dueInMs: 5 * HOUR_MS }]);
  await hand.stage.pass(2 * HOUR_MS);
  const lag = await lagOf(hand);
  expect(lag).toMatchObject({ scheduled: 2n, parked: 1n, delayed: 0n, backlog: 3n, oldestAge: { seconds: 0n } });
  expect(lag.nextScheduled && timestampMs(lag.nextScheduled)).toBe(atMs + 5 * HOUR_MS);
  const { cause, advice, blocker } = await explain(hand);
  expect([cause, blocker]).toEqual([Cause.SCHEDULED, undefined]);
  expect(advice).toBe(
    "Nothing is due. jobs-0 has 2 scheduled, and 1 more behind them in key order; the next is due in 3 h.",
  );
  expect(await metricOf(hand, 'sublet_messages{queue="jobs",state="scheduled"}')).toBe(2);
  const { messages } = await hand.call("listMessages", { queue: "jobs", state: MessageState.SCHEDULED });
  expect(
    messages.map(({ offset, key, dueIn }) => [offset, text(key), Math.round(durationMs(dueIn as never) / HOUR_MS)]),
  ).toEqual([
    [0n, "a", 22],
    [2n, "b", 3],
  ]);

  produceEach(hand, [{ key: "c" }]);
  await work(hand, () => true, 600_000);
  expect(await explain(hand)).toMatchObject({
    cause: Cause.BACKOFF,
    blocker: { offset: 3n },
    advice: expect.stringContaining("offset 3 of"),
  });
  await resolve(hand, 3, Resolution.SKIP);
  await hand.stage.pass(3 * HOUR_MS + 60_000);
  expect(await metricOf(hand, "sublet_oldest_age_seconds{")).toBeCloseTo(62, -1);
  await resolve(hand, 0, Resolution.RETRY);
  expect(offsets(await work(hand))).toEqual([2, 0, 1]);
});

test.each([
  ["key", Cause.NO_WORKERS, 4999n],
  ["partition", Cause.SCHEDULED, 5000n],
])(
  "with ordering %s, a long line behind a scheduled message hides no work and fakes none",
  async (ordering, cause, parked) => {
    const hand = await start({ ordering });
    produceEach(hand, [{ key: "a", dueInMs: DAY_MS }, ...jobs(4998, { key: "a" }), { key: "a" }, { key: "b" }]);
    await hand.stage.pass(5000);
    expect([(await explain(hand)).cause, (await lagOf(hand)).parked]).toEqual([cause, parked]);
  },
);

test("a scheduled message behind another of its key cannot be run now, and a full budget has its gauge", async () => {
  const hand = await start({ ordering: "key" }, MIB);
  produceEach(
    hand,
    range(20_000).map((n) => ({ bytes: 10, key: `k${n >> 1}`, dueInMs: DAY_MS })),
  );
  await hand.stage.pass(5000);
  await expect(resolve(hand, 1001, Resolution.RETRY)).rejects.toThrow("waits behind an earlier message");
  expect([(await explain(hand)).cause, await metricOf(hand, "sublet_buffer_full{")]).toEqual([Cause.BUFFER_FULL, 1]);
});

test("a bad header makes a dead letter with the cause, holds up no key, and is redriven at once", async () => {
  const hand = await start({ ordering: "key" });
  produceEach(
    hand,
    ["soon", "1800000100", 401 * DAY_MS, -HOUR_MS].map((dueInMs) => ({ key: "a", dueInMs })),
  );
  expect(offsets(await work(hand))).toEqual([3]);
  const { deadLetters } = await hand.call("listDeadLetters", { queue: "jobs" });
  expect(deadLetters.map(({ error }) => error)).toEqual(
    ['"soon", which is neither', "looks like seconds", "more than 400 days"].map((cause) =>
      expect.stringMatching(`^the header sublet-deliver-at .*${cause}`),
    ),
  );
  await hand.call("redrive", { queue: "jobs", all: true });
  await hand.stage.pass(6000);
  expect(await work(hand)).toHaveLength(3);
});

describe("Publish", () => {
  const header = (value: string) => [{ key: "sublet-deliver-at", value: Buffer.from(value) }];

  test("sets one header, with the later time", async () => {
    const hand = await start();
    const nowMs = START_WALL_MS + hand.stage.time.nowMs;
    const messages = [
      { delay: ms(5000) },
      { deliverAt: { seconds: BigInt(nowMs / 1000 + 6), nanos: 1 } },
      { delay: ms(7000), headers: header("5") },
      { delay: ms(1000), headers: header(`${nowMs + 8000}`) },
      { delay: ms(-9000) },
    ];
    await hand.call("publish", { topic: "jobs", messages });
    const { records } = await hand.call("peek", { queue: "jobs" });
    expect(records.map(({ headers }) => headers.map(({ value }) => Number(text(value)) - nowMs))).toEqual([
      [5000],
      [6001],
      [7000],
      [8000],
      [0],
    ]);
  });

  test.each([
    [{ delay: ms(400 * DAY_MS + 1) }, /messages\[1\]\.delay must be at most 400 days/],
    [{ deliverAt: timestampFromMs(START_WALL_MS + 401 * DAY_MS) }, /deliver_at .* more than 400 days/],
    [{ deliverAt: timestampFromMs(START_WALL_MS / 1000) }, /deliver_at .* looks like seconds/],
    [{ deliverAt: timestampFromMs(START_WALL_MS), delay: ms(1) }, /both deliver_at and delay/],
    [{ headers: header("1800000100") }, /messages\[1\]: the header .* looks like seconds/],
    [{ headers: header("tomorrow"), delay: ms(1) }, /"tomorrow", which is neither/],
  ])("refuses a bad time, and writes nothing: %#", async (message, error) => {
    const hand = await start();
    await expect(hand.call("publish", { topic: "jobs", messages: [{}, message] })).rejects.toThrow(error);
    expect((await lagOf(hand)).endOffset).toBe(0n);
  });
});

describe("a queue's delay", () => {
  const byDelay = (delayMs: number) => (lease: Lease) => Number(lease.timestampMs) + delayMs;
  const setDelay = (hand: ByHand, delayMs: number) =>
    hand.call("updateQueue", { queue: "jobs", config: { delay: ms(delayMs) }, updateMask: { paths: ["delay"] } });

  test("leaves its window in Kafka, and each message is on time", async () => {
    const hand = await start({ delay: "10m" });
    const { late } = watchLateness(hand, byDelay(600_000));
    const reads = watchReads(hand);
    for (const _ of range(500)) {
      produceEach(hand, jobs(100, { bytes: 10 }));
      await hand.stage.pass(100);
    }
    const {
      partitions: [lag],
      bufferBytes,
    } = await hand.call("getLag", { queue: "jobs" });
    expect([lag.scheduled, (await explain(hand)).cause, reads.count]).toEqual([50_000n, Cause.SCHEDULED, 0]);
    expect(lag.position).toBeLessThan(2100n);
    expect(bufferBytes).toBeLessThan(300_000n);
    await hand.stage.pass(605_000);
    expectOnTime(late, 50_000);
  });

  test("is not held up by timestamps far ahead, and dead-letters those in the wrong unit", async () => {
    const hand = await start({ delay: "5s" });
    produceEach(hand, [...jobs(3000, { skewMs: DAY_MS }), { skewMs: START_WALL_MS * 999 }, {}, { dueInMs: 20_000 }]);
    await hand.stage.pass(5000);
    expect(offsets(await work(hand))).toEqual([3001]);
    expect((await hand.call("listDeadLetters", { queue: "jobs" })).deadLetters).toMatchObject([
      { error: expect.stringContaining("timestamp") },
    ]);
  });

  test("does not leave unread a retry that lies beyond its window", async () => {
    const hand = await start();
    produceEach(hand, [...jobs(3000, { bytes: 10, dueInMs: DAY_MS }), {}]);
    await work(hand, () => true, 20_000);
    await setDelay(hand, HOUR_MS);
    await hand.stage.pass(21_000);
    expect(await work(hand)).toMatchObject([{ offset: 3000n, attempt: 2 }]);
  });

  test("lets new messages by after the clock has stepped back, and dead-letters none however far it steps", async () => {
    const hand = await start({ delay: "1m" });
    produceEach(hand, jobs(3000, { bytes: 10 }));
    await hand.stage.pass(1000);
    hand.stage.time.step(-500 * DAY_MS);
    produceEach(hand, [{ skewMs: -500 * DAY_MS }, { dueInMs: 1000 }]);
    await hand.stage.pass(60_000);
    expect(offsets(await work(hand))).toEqual([3000]);
    hand.stage.time.step(500 * DAY_MS);
    expect(await work(hand)).toHaveLength(3001);
  });

  test.each(SIZES)("can be changed for %i messages that wait", async (count) => {
    const hand = await start({ delay: "1h" });
    produceEach(
      hand,
      range(count).map((n) => ({
        bytes: 10,
        skewMs: n % 2 === 0 ? -2 * HOUR_MS : 0,
        dueInMs: n === 1 ? DAY_MS : undefined,
      })),
    );
    expect(await work(hand)).toHaveLength(count / 2);
    await setDelay(hand, 2 * HOUR_MS);
    await hand.stage.pass(HOUR_MS + 60_000);
    expect(await work(hand)).toEqual([]);
    await setDelay(hand, 0);
    await hand.stage.pass(2000);
    expect(await work(hand)).toHaveLength(count / 2 - 1);
    expect([(await lagOf(hand)).scheduled, hand.bugs]).toEqual([1n, []]);
  });
});
