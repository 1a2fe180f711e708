import { expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { type Lease, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { sleep } from "../../src/log/clock.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { explain, HOUR_MS, lagOf, produce, pull, queue, watchReads, work } from "../simulation/one-partition.js";
import { ids, ms } from "../support/puller.js";
import { range } from "../support/until.js";

// Messages that wait for different things in one partition, and must not get in each other's way.

test.each([false, true])("nacked leases take 64 bytes each (a restart comes first: %s)", async (restarts) => {
  const hand = await ByHand.start(2 * MIB, [queue()]);
  produce(hand, 15_000);
  const leases = await hand.receive("jobs");
  if (restarts) await hand.restart();
  await hand.call("nack", { leaseIds: ids(leases), delay: ms(HOUR_MS) });
  const rest = await work(hand, () => true);
  expect([leases.length + rest.length, Cause[(await explain(hand)).cause]]).toEqual([15_000, "BACKOFF"]);
});

test.each([
  ["lease", 0],
  ["dead letter", 0],
  ["dead letter", 20],
  ["dead letter", 200],
])("messages behind a %s become rows (%i bytes each)", async (head, bytes) => {
  const hand = await ByHand.start(4 * MIB, [queue({ ordering: "key" })]);
  hand.stage.kafka.deadLetters = "refused";
  produce(hand, 50, (n) => `k${n}`);
  const heads = await hand.receive("jobs");
  if (head !== "lease") await hand.call("nack", { leaseIds: ids(heads), action: NackAction.REJECT });
  produce(hand, 30_000, (n) => `k${n % 50}`, bytes);
  produce(hand, 1, () => "other");
  const seen = pull(hand);
  await hand.stage.pass(60_000);
  expect([seen.length, (await lagOf(hand)).parked]).toEqual([1, 30_000n]);
});

test.each([0, 3000])("a freed key's messages come many to a read beside %i long jobs", async (others) => {
  const hand = await ByHand.start(4 * MIB, [queue({ ordering: "key" })]);
  produce(hand, others);
  await hand.receive("jobs");
  produce(hand, 6000, () => "held", 1000);
  const [held] = await hand.receive("jobs");
  await hand.restart();
  const reads = watchReads(hand);
  const seen = pull(hand);
  await hand.call("ack", { leaseIds: [held.id] });
  await hand.stage.pass(600_000, () => seen.length >= 5999);
  expect(seen).toHaveLength(5999);
  expect(reads.count, `${reads.bytes} bytes were read`).toBeLessThan(100);
});

test("a freed key's messages come many to a read beside 20,000 last attempts that wait", async () => {
  const hand = await ByHand.start(16 * MIB, [
    queue({ ordering: "key", maxAttempts: "3", lease: "10h", maxLease: "20h" }),
  ]);
  for (const _ of range(20)) {
    produce(hand, 1000);
    await hand.receive("jobs", 1000, { leaseDuration: ms(20_000) });
    await hand.stage.pass(21_000);
    await work(hand, () => true);
  }
  produce(hand, 6000, () => "held", 1000);
  const [held] = await hand.receive("jobs");
  await hand.restart();
  await hand.stage.pass(HOUR_MS + 60_000);
  const reads = watchReads(hand);
  const seen = pull(hand, 100, ({ attempt }) => attempt > 1);
  await hand.call("ack", { leaseIds: [held.id] });
  await hand.stage.pass(600_000, () => seen.length >= 6000);
  expect(seen).toHaveLength(6000);
  expect(reads.count, `${reads.bytes} bytes were read`).toBeLessThan(100);
});

test("a freed key is read without the messages of a held one that lie between", async () => {
  const hand = await ByHand.start(16 * MIB, [queue({ ordering: "key" })]);
  produce(hand, 20_000, (n) => (n % 2000 < 4 ? "freed" : "held"), 10_000, 4);
  // Retries at the end make the partition spill, so the next owner starts with rows.
  produce(hand, 3000);
  const [freed] = await work(hand, ({ offset }) => offset >= 20_000n || "held");
  await hand.restart();
  expect(await work(hand)).toEqual([]);
  await hand.stage.pass(10_000);
  const reads = watchReads(hand);
  await hand.call("ack", { leaseIds: [freed.id] });
  expect(await work(hand, () => false, 0, 1000)).toHaveLength(39);
  expect(reads.bytes).toBeLessThan(30 * MIB);
});

test.each([0, 70_000])("a new key is found within 5 s, with %i messages behind a held key", async (heldCount) => {
  const hand = await ByHand.start(16 * MIB, [queue({ ordering: "key" })]);
  produce(hand, heldCount, () => "held");
  await hand.receive("jobs");
  await hand.stage.pass(10_000);
  // What waits behind the keys that move stays under a quarter of the share, which is 65,536 rows.
  produce(hand, 10_000, (n) => `k${n % 14}`);
  const offset = BigInt(heldCount + 60_000);
  let foundAtMs = Infinity;
  pull(hand, 100, (lease) => {
    if (lease.offset === offset) foundAtMs = hand.stage.time.nowMs;
    return false;
  });
  await hand.stage.pass(600);
  const fromMs = hand.stage.time.nowMs;
  produce(hand, 50_000, (n) => `k${n % 14}`);
  produce(hand, 1, () => "new");
  await hand.stage.pass(20_000);
  expect(foundAtMs - fromMs).toBeLessThan(5000);
});

test.each([4, 2])("new messages take turns with retries in batches of 1.5 MB, with %i MiB", async (mib) => {
  const hand = await ByHand.start(mib * MIB, [queue()]);
  produce(hand, 2000, undefined, 15_000);
  await work(hand, () => true);
  await hand.restart();
  await hand.stage.pass(HOUR_MS + 10_000);
  produce(hand, 2000, undefined, 15_000);
  const seen = pull(hand, 20, undefined, 1000);
  await hand.stage.pass(600_000, () => seen.length >= 2000);
  expect(seen.slice(0, 2000).filter(({ attempt }) => attempt === 1).length).toBeGreaterThan(200);
});

test("three queues at the bound of one small budget all drain", async () => {
  const names = ["jobs", "b", "c"];
  const hand = await ByHand.start(
    2 * MIB,
    names.map((name) => ({ ...queue({ ordering: "key" }), name })),
  );
  for (const name of names) {
    for (const b of range(90))
      hand.stage.kafka.produce(
        name,
        0,
        range(100, b * 100).map((n) => ({ bytes: 300, key: `k${n % 1000}` })),
      );
    const leases = await hand.receive(name, 1000);
    await hand.call("nack", { leaseIds: ids(leases), delay: ms(60_000) });
  }
  await hand.restart();
  await hand.stage.pass(60_000);
  const reads = watchReads(hand);
  const counts = names.map(() => 0);
  names.forEach(async (name, at) => {
    const stream = hand.server.stream("pull", { queue: name, maxMessages: 100 });
    for (let next = await stream.next(); next && "leases" in next; next = await stream.next()) {
      counts[at] += next.leases.length;
      const leaseIds = ids(next.leases);
      if (leaseIds.length > 0) hand.stage.time.after(20, () => void hand.server.call("ack", { leaseIds }));
    }
  });
  await hand.stage.pass(60_000, () => counts.every((n) => n >= 9000));
  expect(counts).toEqual([9000, 9000, 9000]);
  expect(reads.bytes).toBeLessThan(30 * MIB);
});

/** A worker that calls `Receive` over and over, and waits for less than a second each time. */
function poll({ server, stage }: ByHand, name: string) {
  const seen: Lease[] = [];
  void (async () => {
    for (;;) {
      const { leases } = await server.call("receive", { queue: name, maxMessages: 2, wait: ms(900) });
      seen.push(...leases);
      await sleep(stage.time, 5);
      if (leases.length > 0) await server.call("ack", { leaseIds: ids(leases) });
    }
  })();
  return seen;
}

test.each([
  [1, "Pull"],
  [3, "Pull"],
  [1, "Receive"],
])("Explain names the budget while other queues hold the room (%i partitions, %s)", async (partitions, call) => {
  const names = range(8).map((number) => `q${number}`);
  const hand = await ByHand.start(
    MIB,
    names.map((name) => ({ ...queue({ rateLimit: "1" }), name, partitions })),
  );
  const { kafka, time } = hand.stage;
  const queues = names.map((name) => {
    for (const n of range(60)) kafka.produce(name, n % partitions, jobs(10, { bytes: 90_000 }));
    const seen = call === "Pull" ? pull(hand, 2, undefined, 2, { queue: name }) : poll(hand, name);
    return { name, seen, count: 0, movedMs: time.nowMs };
  });
  const causes = new Set<string>();
  for (const _ of range(150)) {
    await hand.stage.pass(200);
    for (const each of queues) {
      const found = (await hand.call("explain", { queue: each.name })).partitions;
      if (each.seen.length > each.count) Object.assign(each, { count: each.seen.length, movedMs: time.nowMs });
      // The rate limit accounts for one second, and a shortage is named after another.
      if (time.nowMs - each.movedMs >= 2000) for (const { cause } of found) causes.add(Cause[cause]);
    }
  }
  expect([...causes]).toEqual(["BUFFER_FULL"]);
});
