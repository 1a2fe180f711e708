import { expect, test } from "vitest";
import { Cause, MessageState, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { ByHand, MIB } from "../simulation/by-hand.js";
import { explain, HOUR_MS, lagOf, produce, pull, queue, work } from "../simulation/one-partition.js";
import { range } from "../support/until.js";

// What an operator does to messages that are rows, in a partition that has spilled.

const resolve = (hand: ByHand, offset: number, action: Resolution) =>
  hand.call("resolveMessage", { queue: "jobs", partition: 0, offset: BigInt(offset), action });
async function list(hand: ByHand, state = MessageState.UNSPECIFIED) {
  const all: number[] = [];
  let pageToken = "";
  do {
    const page = await hand.call("listMessages", { queue: "jobs", state, pageSize: 1000, pageToken });
    all.push(...page.messages.map(({ offset }) => Number(offset)));
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return all;
}

test.each(["restart", "crash", "replica"])("skip, dead-letter and retry on rows, then a %s", async (how) => {
  const hand = await ByHand.start(4 * MIB, [queue({ ordering: "key" })]);
  produce(hand, 9000, (n) => `k${n % 3000}`);
  await work(hand, () => true);
  await hand.restart();
  for (const n of range(20)) {
    await resolve(hand, 3000 + n, Resolution.SKIP);
    await resolve(hand, 3100 + n, Resolution.DEAD_LETTER);
    await resolve(hand, 200 + n, Resolution.DEAD_LETTER);
    await resolve(hand, 300 + n, Resolution.SKIP);
    await resolve(hand, n, Resolution.RETRY);
    await resolve(hand, 100 + n, Resolution.RETRY);
  }
  await hand.stage.pass(2000);
  if (how === "restart") await hand.restart();
  else {
    const old = hand.server;
    if (how === "crash") old.crash();
    hand.server = hand.stage.startServer();
    await hand.stage.pass(4000);
    if (how === "replica") {
      const listed = await list(hand);
      expect(new Set(listed).size).toBe(listed.length);
      await hand.stage.through(old.stop(0));
      await hand.stage.pass(3000);
    }
  }
  expect(await work(hand)).toHaveLength(160);
  expect(await list(hand)).toHaveLength(8760);
  await hand.stage.pass(HOUR_MS);
  expect(await work(hand)).toHaveLength(8760);
  expect([(await lagOf(hand)).lag, hand.bugs]).toEqual([0n, []]);
});

test("a new filter and maxAttempts over rows", async () => {
  const hand = await ByHand.start(4 * MIB, [queue({ ordering: "key" })]);
  produce(hand, 9000, (n) => `k${n % 3000}`);
  await work(hand, () => true);
  await hand.call("updateQueue", {
    queue: "jobs",
    config: { filter: "false", maxAttempts: 1 },
    updateMask: { paths: ["filter", "max_attempts"] },
  });
  await hand.restart();
  await hand.stage.pass(HOUR_MS);
  await work(hand);
  expect([(await lagOf(hand)).lag, hand.bugs]).toEqual([0n, []]);
});

test.each(["crashes", "stops"])("a seek into a spilled partition holds when its replica %s", async (end) => {
  const hand = await ByHand.start(2 * MIB, [queue({ ordering: "key" })]);
  produce(hand, 9000, (n) => `k${n % 3000}`);
  await work(hand, () => true);
  const first = hand.server;
  hand.server = hand.stage.startServer();
  await hand.stage.pass(3000);
  await hand.call("seek", {
    queue: "jobs",
    target: { case: "offsets", value: { partitions: [{ topic: "jobs", partition: 0, offset: 4000n }] } },
  });
  if (end === "crashes") first.crash();
  else await hand.stage.through(first.stop(0));
  await hand.stage.pass(4000);
  expect(await work(hand)).toHaveLength(5000);
  await hand.stage.pass(600_000, () => hand.stage.kafka.state.live.size === 0);
  expect([Cause[(await explain(hand)).cause], hand.stage.kafka.state.live.size]).toEqual(["CAUGHT_UP", 0]);
});

test.each([false, true])(
  "a dead letter ordered for a parked row is written (the state topic is in use: %s)",
  async (spills) => {
    const hand = await ByHand.start(4 * MIB, [queue({ ordering: "key" })]);
    produce(hand, spills ? 3000 : 1, (n) => `k${n}`);
    produce(hand, 20_000, () => "k0", 200);
    await work(hand, () => true);
    const before = (await lagOf(hand)).backlog;
    await resolve(hand, 15_000, Resolution.DEAD_LETTER);
    await resolve(hand, 15_001, Resolution.SKIP);
    await hand.stage.pass(5000);
    const lag = await lagOf(hand);
    expect(before - lag.backlog).toBe(2n);
    await hand.restart();
    await work(hand);
    await resolve(hand, 0, Resolution.RETRY);
    const seen = pull(hand);
    await hand.stage.pass(3000);
    expect(seen.length).toBeGreaterThan(100);
  },
);
