import { afterEach, expect, test, vi } from "vitest";
import { Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { MemoryPlanner } from "../../src/core/memory/planner.js";
import { Payloads } from "../../src/core/partition/payloads.js";
import { LogError } from "../../src/log/log-error.js";
import { Track } from "../../src/queue/reading/track.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { ids, ms, offsets } from "../support/puller.js";
import { range } from "../support/until.js";

// What goes wrong only with more messages than a seed of the simulator has.

const queue = (texts = {}, partitions = 1) => ({ name: "jobs", partitions, texts: { lease: "30m", ...texts } });

/** A stream that keeps its first lease, and acks the others if they are first attempts. */
function pull(hand: ByHand, request = {}) {
  const stream = hand.server.stream("pull", { queue: "jobs", maxMessages: 100, ...request });
  const seen = [];
  void (async () => {
    for (let next = await stream.next(); next && "leases" in next; next = await stream.next()) {
      const quick = next.leases.filter((lease) => seen.push(lease) > 1 && lease.attempt === 1);
      if (quick.length > 0) void hand.server.call("ack", { leaseIds: ids(quick) });
    }
  })();
  return seen;
}

afterEach(() => void vi.restoreAllMocks());

test("thousands of last attempts that wait do not keep their partition from being read", async () => {
  const hand = await ByHand.start(128 * MIB, [queue({ maxAttempts: "2" })]);
  for (const _ of range(50)) hand.stage.kafka.produce("jobs", 0, jobs(100));
  await hand.receive("jobs", 5000, { leaseDuration: ms(2000) });
  await hand.stage.pass(3000);
  const seen = pull(hand);
  hand.stage.kafka.produce("jobs", 0, jobs(500));
  await hand.stage.pass(5000);
  expect([1, 2].map((number) => seen.filter(({ attempt }) => attempt === number).length)).toEqual([500, 1]);
});

test("small messages pass large ones although another partition keeps the stream fed", async () => {
  const hand = await ByHand.start(128 * MIB, [queue({}, 2)]);
  const { kafka } = hand.stage;
  const seen = pull(hand, { maxBytes: 500_000n });
  kafka.produce("jobs", 0, jobs(1));
  await hand.stage.pass(100);
  for (const _ of range(4)) kafka.produce("jobs", 0, jobs(1, { bytes: 600_000 }));
  kafka.produce("jobs", 0, jobs(50));
  for (const _ of range(50)) {
    kafka.produce("jobs", 1, jobs(1));
    await hand.stage.pass(100);
  }
  expect(seen.filter(({ partition }) => partition === 0)).toHaveLength(51);
});

test.each(["works", "denied"] as const)(
  "a reject of one of many leases is written at once, after clean restarts (state topic: %s)",
  async (mode) => {
    const hand = await ByHand.start(16 * MIB, [queue()]);
    hand.stage.kafka.state.setMode(mode);
    hand.stage.kafka.produce("jobs", 0, jobs(1000));
    const held = await hand.receive("jobs");
    for (const _ of range(3)) await hand.restart();
    await hand.call("nack", { leaseIds: ids(held.slice(0, 10)), action: NackAction.REJECT });
    await hand.stage.pass(1000);
    expect((await hand.call("getLag", { queue: "jobs" })).outcomes?.deadLettered).toBe(10n);
  },
);

test("a change of ordering holds up only the leased key, although the keys do not fit the budget", async () => {
  const hand = await ByHand.start(4 * MIB, [queue()]);
  for (const batch of range(50))
    hand.stage.kafka.produce(
      "jobs",
      0,
      range(100, batch * 100).map((number) => ({ bytes: 10, key: `k${number}` })),
    );
  const leases = await hand.receive("jobs");
  await hand.call("nack", { leaseIds: ids(leases.slice(0, -1)), action: NackAction.RELEASE });
  await hand.call("updateQueue", { queue: "jobs", config: { ordering: "key" }, updateMask: { paths: ["ordering"] } });
  expect(await hand.receive("jobs")).toHaveLength(4999);
});

test("a parked message that an operator dead-letters and then retries still waits for its key", async () => {
  const hand = await ByHand.start(MIB, [queue({ ordering: "key" })]);
  hand.stage.kafka.deadLetters = "refused";
  for (const _ of range(50)) hand.stage.kafka.produce("jobs", 0, jobs(100, { key: "a" }));
  expect(offsets(await hand.receive("jobs"))).toEqual([0]);
  for (const action of [Resolution.DEAD_LETTER, Resolution.RETRY]) {
    await hand.call("resolveMessage", { queue: "jobs", partition: 0, offset: 50n, action });
    await hand.stage.pass(300);
  }
  expect(await hand.receive("jobs")).toEqual([]);
});

test("partitions that wait for room do not each search all the others for it", async () => {
  const hand = await ByHand.start(16 * MIB, [queue({}, 100)]);
  const drop = vi.spyOn(Payloads.prototype, "compact");
  for (const partition of range(100)) hand.stage.kafka.produce("jobs", partition, jobs(100, { bytes: 5000 }));
  const seen = pull(hand);
  await hand.stage.pass(60_000, () => seen.length === 10_000);
  expect([seen.length, drop.mock.calls.length < 100 * 100 * 2]).toEqual([10_000, true]);
});

/** The first queue has filled the bookkeeping of a budget that it had alone. Then comes "later". */
async function withLaterQueue(partitions = 2, ordering = "none") {
  const hand = await ByHand.start(2 * MIB, [queue({}, 2), { name: "later", partitions, texts: {}, isMadeByApi: true }]);
  for (const _ of range(50)) hand.stage.kafka.produce("jobs", 0, jobs(100, { bytes: 10 }));
  await hand.receive("jobs");
  await hand.call("createQueue", { queue: "later", config: { topics: ["later"], ordering, lease: ms(1_800_000) } });
  return hand;
}

test.each([
  { partitions: 2, keyLength: 0 },
  { partitions: 32, keyLength: 0 },
  { partitions: 8, keyLength: 36 },
  { partitions: 4, keyLength: 1000 },
])(
  "in a queue that was added beside a full one, each of $partitions partitions gets its part and little more",
  async ({ partitions, keyLength }) => {
    const opened = vi.spyOn(MemoryPlanner.prototype, "open");
    const hand = await withLaterQueue(partitions, keyLength > 0 ? "key" : "none");
    for (const partition of range(partitions)) {
      const keyed = range(1000).map((index) => ({ bytes: 10, key: `${index}`.padEnd(keyLength) }));
      for (const batch of range(10))
        hand.stage.kafka.produce("later", partition, keyed.slice(batch * 100, batch * 100 + 100));
      expect((await hand.receive("later")).length).toBeGreaterThanOrEqual(8);
    }
    const bytes = opened.mock.calls.reduce((sum, [{ usage }]) => sum + usage.bookkeepingBytes, 0);
    // There is room for 1.5 MiB. The partitions add an eighth of their queue's 1 MiB, and each its last piece of 8 messages.
    const pieceBytes = 8 * (320 + (keyLength > 0 ? 256 + keyLength : 0));
    expect(bytes).toBeLessThan((1.5 + 1 / 8) * MIB + partitions * pieceBytes);
  },
);

test("a partition with no room for more messages goes back to waiting after a read has failed", async () => {
  const started = vi.spyOn(Track.prototype, "start");
  const hand = await withLaterQueue();
  const track = started.mock.contexts.findLast((each) => Reflect.get(each, "source") === "jobs-1") as Track;
  track.cancel();
  track.fail(new LogError("unreachable", "a broker restarts"));
  pull(hand);
  await hand.stage.pass(5000);
  started.mockClear();
  await hand.stage.pass(5000);
  expect([track.isFailing, started.mock.calls.length]).toEqual([false, 0]);
});
