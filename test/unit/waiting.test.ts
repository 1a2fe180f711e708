import { describe, expect, test, vi } from "vitest";
import { Cause, MessageState, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { type Lease, LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { sleep } from "../../src/log/clock.js";
import { LogError } from "../../src/log/log-error.js";
import { ByHand, MIB } from "../simulation/by-hand.js";
import { FILTER } from "../simulation/kafka.js";
import { crash, explain, HOUR_MS, lagOf, produce, queue, watchReads, work } from "../simulation/one-partition.js";
import { ids, ms, offsets } from "../support/puller.js";
import { range, seeded } from "../support/until.js";

// Partitions with far more scattered open messages than a checkpoint holds.

const isOdd = ({ offset }: Lease) => offset % 2n === 1n;

/** Every other one of `count` messages waits for an hour. */
async function spilled(count = 40_000, texts = {}, maxBufferBytes = 16 * MIB) {
  const hand = await ByHand.start(maxBufferBytes, [queue(texts)]);
  produce(hand, count, (number) => `k${number}`);
  expect(await work(hand, isOdd)).toHaveLength(count);
  expect(hand.stage.kafka.state.live.size).toBeGreaterThan(0);
  return hand;
}

test("at the memory bound, Explain says so, and the queue goes on once retries end", async () => {
  const hand = await ByHand.start(2 * MIB, [queue({ ordering: "key" })]);
  produce(hand, 60_000, (number) => `k${number}`);
  const first = await work(hand, isOdd);
  expect((await explain(hand)).cause).toBe(Cause.BUFFER_FULL);
  // Five eighths of the budget, at 64 bytes each.
  expect(first.filter(isOdd).length).toBeGreaterThan(20_000);
  await hand.stage.pass(HOUR_MS);
  const rest = await work(hand);
  expect(rest).toHaveLength(60_000 - first.length / 2);
  await hand.stage.pass(2000);
  expect([(await explain(hand)).cause, hand.stage.kafka.state.live.size, hand.bugs]).toEqual([Cause.CAUGHT_UP, 0, []]);
});

test("a server that is stopped before it has learnt the broker's low limit on metadata hands everything over", async () => {
  const hand = await ByHand.start(16 * MIB, [queue()], 200);
  produce(hand, 200);
  const all = await work(hand, (lease) => (lease.offset % 3n === 0n ? "held" : isOdd(lease)));
  for (const afterMs of range(15).map((step) => step * 10)) {
    await hand.stage.through(hand.server.stop(0));
    hand.server = hand.stage.startServer();
    await hand.stage.pass(afterMs);
  }
  await hand.restart();
  expect(offsets(await work(hand))).toEqual([]);
  const held = all.filter(({ offset }) => offset % 3n === 0n);
  expect(await lagOf(hand)).toMatchObject({ leased: BigInt(held.length), delayed: 67n, backlog: 134n });
  expect(hand.bugs).toEqual([]);
});

test("after a crash, a new owner knows every retry and key, and reads only what is new", async () => {
  const hand = await spilled(40_000, { ordering: "key" });
  const reads = watchReads(hand);
  await crash(hand);
  hand.stage.kafka.produce("jobs", 0, [{ key: "k39999" }, { key: "k2" }]);
  expect(offsets(await work(hand))).toEqual([40_001]);
  expect(reads.count).toBe(0);
  expect(await lagOf(hand)).toMatchObject({ delayed: 20_000n, parked: 1n, backlog: 20_001n });
  const { messages } = await hand.call("listMessages", { queue: "jobs", state: MessageState.DELAYED, pageSize: 2 });
  expect(messages).toMatchObject(
    [1n, 3n].map((offset) => ({ offset, attempts: 1, lastError: "the mail server said 451" })),
  );
  await hand.call("resolveMessage", { queue: "jobs", partition: 0, offset: 39_999n, action: Resolution.RETRY });
  expect(await work(hand)).toMatchObject([
    { offset: 39_999n, attempt: 2 },
    { offset: 40_000n, attempt: 1 },
  ]);
});

test("an error survives a crash in a partition that has not spilled", async () => {
  const hand = await ByHand.start(16 * MIB, [queue()]);
  produce(hand, 100);
  await work(hand, isOdd);
  await crash(hand);
  expect((await explain(hand)).blocker).toMatchObject({ offset: 1n, lastError: "the mail server said 451" });
  expect(hand.stage.kafka.state.exists).toBe(false);
});

test("writes follow what changes, and what is stored follows what is open", async () => {
  const hand = await spilled();
  const { state } = hand.stage.kafka;
  const bytesEach = state.liveBytes / 20_000;
  expect(bytesEach).toBeLessThan(25);

  const random = seeded(1);
  const before = state.writtenBytes;
  const skipped = new Set(range(300).map(() => 1 + 2 * Math.floor(random() * 20_000)));
  for (const offset of skipped)
    await hand.call("resolveMessage", { queue: "jobs", partition: 0, offset: BigInt(offset), action: Resolution.SKIP });
  expect(state.writtenBytes).toBe(before);

  // Every message fails twice more, and then all but a tenth succeed.
  for (const waits of [() => true, () => true, ({ offset }: Lease) => offset % 20n === 1n]) {
    await hand.stage.pass(HOUR_MS);
    expect(await work(hand, waits)).toHaveLength(20_000 - skipped.size);
    await crash(hand);
    await hand.stage.pass(20_000);
    expect(state.liveBytes / Number((await lagOf(hand)).delayed)).toBeLessThan(50);
  }
  expect(hand.bugs).toEqual([]);
});

test("a freed key's messages go out in order, many to a read", async () => {
  const hand = await ByHand.start(2 * MIB, [queue({ ordering: "key" })]);
  const random = seeded(2);
  produce(hand, 30_000, (number) => (number === 0 || random() < 0.1 ? "held" : `k${number}`));
  const [held, ...others] = await work(hand, ({ offset }) => offset === 0n && "held");
  await hand.restart();
  const reads = watchReads(hand);
  await hand.call("ack", { leaseIds: [held.id] });
  const done = new Set(offsets(others));
  const rest = range(29_999, 1).filter((offset) => !done.has(offset));
  expect(rest.length).toBeLessThan(3200);
  expect(offsets(await work(hand))).toEqual(rest);
  expect(reads.count).toBeLessThan(5);
});

test("a change of ordering keeps the retries of a spilled partition, and learns their keys", async () => {
  const hand = await spilled(20_000);
  await hand.call("updateQueue", { queue: "jobs", config: { ordering: "key" }, updateMask: { paths: ["ordering"] } });
  await hand.stage.pass(2000);
  hand.stage.kafka.produce("jobs", 0, [{ key: "k19999" }, { key: "k2" }]);
  expect(offsets(await work(hand))).toEqual([20_001]);
  await crash(hand);
  expect(await lagOf(hand)).toMatchObject({ delayed: 10_000n, parked: 1n });
});

test("an unclean election keeps the state below the cut, and none above it", async () => {
  const hand = await spilled();
  hand.stage.kafka.log.partition({ topic: "jobs", partition: 0 }).elect(30_000);
  hand.stage.kafka.produce("jobs", 0, [{}, {}]);
  expect(await work(hand)).toMatchObject([30_000n, 30_001n].map((offset) => ({ offset, attempt: 1 })));
  await crash(hand);
  expect([await work(hand), (await lagOf(hand)).delayed]).toEqual([[], 15_000n]);
});

test("retention takes waiting messages as missed, and their state goes too", async () => {
  const hand = await spilled();
  hand.stage.kafka.deleteBefore("jobs", 0, 39_000);
  await crash(hand);
  await hand.stage.pass(HOUR_MS);
  expect(await work(hand)).toHaveLength(500);
  await hand.stage.pass(2000);
  expect((await hand.call("getLag", { queue: "jobs" })).outcomes?.missed).toBe(19_500n);
  expect(hand.stage.kafka.state.live.size).toBe(0);
});

describe("no record is left", () => {
  test("of a topic that has been deleted", async () => {
    const hand = await spilled(20_000);
    hand.stage.kafka.log.deleteTopic("jobs");
    await hand.stage.pass(120_000);
    expect(hand.stage.kafka.state.live.size).toBe(0);
  });

  test("after the group's offsets have been reset while no server ran", async () => {
    const hand = await spilled(20_000);
    await hand.stage.through(hand.server.stop(0));
    hand.stage.kafka.log.coordinator("sublet.jobs").commits.set("jobs-0", { offset: 20_000, metadata: "" });
    hand.server = hand.stage.startServer();
    await hand.stage.pass(20_000);
    expect(hand.stage.kafka.state.live.size).toBe(0);
  });
});

describe("when the state topic is deleted", () => {
  const expectKept = async (hand: ByHand) =>
    expect([await work(hand), (await lagOf(hand)).delayed]).toEqual([[], 10_000n]);

  test("an owner with nothing to do writes its state again", async () => {
    const hand = await spilled(20_000);
    hand.stage.kafka.state.delete();
    await hand.stage.pass(15_000);
    await crash(hand);
    await expectKept(hand);
  });

  test("so does one that stops at once", async () => {
    const hand = await spilled(20_000);
    hand.stage.kafka.state.delete();
    await hand.restart();
    await expectKept(hand);
  });

  test("the sweeper spares the new records while the commit still names the old ones", async () => {
    const hand = await spilled(20_000);
    const { log, state } = hand.stage.kafka;
    await hand.stage.pass(16_000);
    const commit = vi.spyOn([...log.coordinator("sublet.jobs").members][0], "commit");
    commit.mockImplementation(async (all) => all.map(() => new LogError("unreachable", "no coordinator")));
    state.delete();
    await hand.stage.pass(45_000);
    commit.mockRestore();
    await hand.stage.pass(3000);
    state.compact();
    await crash(hand);
    await expectKept(hand);
  });
});

describe("with only retries in a spilled partition, and a state topic that fails", () => {
  async function failing() {
    const hand = await ByHand.start(16 * MIB, [queue()]);
    produce(hand, 5000);
    await work(hand, () => true);
    produce(hand, 3000);
    const leases = await hand.receive("jobs");
    hand.stage.kafka.state.setMode("denied");
    return { hand, leases };
  }

  test.each([crash, (hand: ByHand) => hand.restart()])(
    "what was committed outlasts a short fault (%#)",
    async (end) => {
      const { hand, leases } = await failing();
      await hand.call("nack", { leaseIds: ids(leases.slice(0, 1500)), delay: ms(HOUR_MS) });
      await hand.stage.pass(5000);
      await end(hand);
      hand.stage.kafka.state.setMode("works");
      await hand.stage.pass(5000);
      expect((await work(hand)).filter(({ offset }) => offset < 5000n)).toEqual([]);
    },
  );

  test("new messages go on under the checkpoint's limit after a long one", async () => {
    const { hand, leases } = await failing();
    await hand.call("nack", { leaseIds: ids(leases), delay: ms(HOUR_MS) });
    await hand.stage.pass(1000);
    produce(hand, 100);
    expect([await work(hand), (await explain(hand)).cause]).toEqual([[], Cause.CHECKPOINT_FULL]);
    await hand.stage.pass(30_000);
    expect(await work(hand)).toHaveLength(100);
    expect(hand.stage.warnings.join()).toContain("forgets the retries");
  });
});

test.each(["none", "key"])("new messages take turns with a flood of retries (ordering: %s)", async (ordering) => {
  const hand = await spilled(20_000, { ordering }, 128 * MIB);
  await hand.stage.pass(HOUR_MS);
  produce(hand, 1000, (number) => `new${number}`);
  const isNew = (await work(hand)).map(({ attempt }) => attempt === 1);
  expect([isNew.length, isNew.lastIndexOf(true) < 5000]).toEqual([11_000, true]);
});

test("a change of ordering at the memory bound strands no retry", async () => {
  const hand = await ByHand.start(MIB, [queue()]);
  produce(hand, 12_000, (number) => `k${number}`);
  const leases = await hand.receive("jobs", 1500);
  await hand.call("nack", { leaseIds: ids(leases), delay: ms(10 * HOUR_MS) });
  const later = await work(hand, () => true);
  expect((await explain(hand)).cause).toBe(Cause.BUFFER_FULL);
  await hand.call("updateQueue", { queue: "jobs", config: { ordering: "key" }, updateMask: { paths: ["ordering"] } });
  await hand.stage.pass(HOUR_MS);
  expect((await work(hand)).filter(({ attempt }) => attempt === 2)).toHaveLength(later.length);
});

test("filtered messages among parked ones take no memory of their own", async () => {
  const hand = await ByHand.start(MIB, [queue({ ordering: "key", filter: FILTER })]);
  for (const _ of range(160))
    hand.stage.kafka.produce(
      "jobs",
      0,
      range(100).map((number) => ({ bytes: 10, key: "held", mark: number % 2 === 0 ? undefined : "unwanted" })),
    );
  hand.stage.kafka.produce("jobs", 0, [{ key: "other" }]);
  expect(offsets(await work(hand, ({ offset }) => offset === 0n && "held"))).toEqual([0, 16_000]);
});

test("suspects that must go one at a time stay rows, and new messages pass them", async () => {
  const hand = await ByHand.start(2 * MIB, [queue({ maxAttempts: "3" })]);
  for (const _ of range(5)) {
    produce(hand, 1000);
    await hand.receive("jobs", 1000, { leaseDuration: ms(3000) });
    await hand.stage.pass(4000);
    await work(hand, () => true);
  }
  await hand.stage.pass(HOUR_MS);
  produce(hand, 100);
  const leases: Lease[] = [];
  for (const _ of range(5)) leases.push(...(await hand.receive("jobs", 50)));
  expect(leases.filter(({ attempt }) => attempt === 1)).toHaveLength(100);
});

test("a late ack is refused after an inherited lease has been nacked among many", async () => {
  const hand = await spilled(10_000);
  hand.stage.kafka.produce("jobs", 0, [{}]);
  const [first] = await hand.receive("jobs", 1, { leaseDuration: ms(200) });
  await hand.stage.pass(1000);
  const [second] = await hand.receive("jobs", 1);
  await hand.restart();
  await hand.call("nack", { leaseIds: [second.id], delay: ms(HOUR_MS) });
  const { failures } = await hand.call("ack", { leaseIds: [first.id] });
  expect(failures).toMatchObject([{ reason: LeaseFailureReason.LEASED_AGAIN }]);
});

test("retries that are rows take turns with new messages, although many suspects are set aside", async () => {
  const hand = await spilled(3000, { maxAttempts: "2" }, 2 * MIB);
  await crash(hand);
  produce(hand, 200);
  await hand.receive("jobs", 200, { leaseDuration: ms(2000) });
  produce(hand, 4000);
  await hand.stage.pass(HOUR_MS);
  const leases: Lease[] = [];
  for (const _ of range(10)) leases.push(...(await hand.receive("jobs", 50)));
  expect(leases.filter(({ offset }) => offset < 3000n).length).toBeGreaterThan(100);
});

test("a dead letter that comes due while a stop checks the state topic is written once", async () => {
  const hand = await spilled(10_000, { maxAttempts: "2", outageBrake: "false" });
  const { kafka, time } = hand.stage;
  const openReader = kafka.log.openReader.bind(kafka.log);
  vi.spyOn(kafka.log, "openReader").mockImplementation((...all) => {
    const reader = openReader(...all);
    const read = reader.read.bind(reader);
    reader.read = async (request, signal) => {
      if (request.topic === "_sublet.state") await sleep(time, 1000);
      return read(request, signal);
    };
    return reader;
  });
  await hand.restart();
  await hand.stage.pass(8000);
  const append = kafka.log.append.bind(kafka.log);
  let written = 0;
  vi.spyOn(kafka.log, "append").mockImplementation(async (topic, drafts, options) => {
    const results = await append(topic, drafts, options);
    if (topic !== "jobs.dlq") return results;
    written += drafts.length;
    await sleep(time, 1000);
    return results;
  });
  produce(hand, 1);
  await hand.call("nack", { leaseIds: ids(await hand.receive("jobs", 1)), delay: ms(10) });
  await hand.stage.pass(100);
  const { leases } = await hand.call("receive", { queue: "jobs", maxMessages: 1, leaseDuration: ms(500) });
  expect(leases.map(({ attempt }) => attempt)).toEqual([2]);
  await hand.restart();
  await hand.stage.pass(20_000);
  expect(written).toBe(1);
});
