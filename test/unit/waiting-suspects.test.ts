import { expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { explain, HOUR_MS, produce, pull, queue, watchReads, work } from "../simulation/one-partition.js";
import { ids, ms } from "../support/puller.js";
import { range } from "../support/until.js";

// Suspects that are rows, beside others that cannot go yet.

/** Lets the leases of the next `count` messages expire so many times, and then nacks them until `dueMs`. */
async function expireThenNack(hand: ByHand, count: number, expiries: number, dueMs: number) {
  for (const _ of range(expiries)) {
    expect(await hand.receive("jobs", count, { leaseDuration: ms(2000) })).toHaveLength(count);
    await hand.stage.pass(3000);
  }
  const leaseIds = ids(await hand.receive("jobs", count));
  await hand.call("nack", { leaseIds, delay: ms(Math.round(dueMs - hand.stage.time.nowMs)) });
}

test.each([50, 100])("retries that once expired pass %i last attempts that wait", async (lastAttempts) => {
  const hand = await ByHand.start(128 * MIB, [queue({ maxAttempts: "4" })]);
  produce(hand, 5000);
  await work(hand, () => true, 10 * HOUR_MS);
  // These expire once and fail once, so their third attempt of four may go to any stream.
  produce(hand, 200);
  await hand.receive("jobs", 200, { leaseDuration: ms(2000) });
  await hand.stage.pass(3000);
  expect(await work(hand, () => true, 600_000)).toHaveLength(200);
  produce(hand, lastAttempts);
  for (const _ of range(2)) {
    expect(await hand.receive("jobs", lastAttempts, { leaseDuration: ms(2000) })).toHaveLength(lastAttempts);
    await hand.stage.pass(3000);
  }
  expect(await work(hand, () => true, 60_000)).toHaveLength(lastAttempts);
  // The only stream runs one long job that has expired before, so no last attempt may join it.
  produce(hand, 1);
  const [long] = await hand.receive("jobs", 1, { leaseDuration: ms(2000) });
  await hand.stage.pass(3000);
  const seen = pull(hand, 1000, ({ offset }) => offset === long.offset);
  await hand.stage.pass(900_000);
  expect(seen.filter(({ attempt }) => attempt === 3)).toHaveLength(200);
});

test.each([63, 64, 900])("small retries that once expired pass %i large suspects", async (large) => {
  const hand = await ByHand.start(128 * MIB, [queue({ maxAttempts: "10" })]);
  produce(hand, 5000);
  await work(hand, () => true, 10 * HOUR_MS);
  produce(hand, 200);
  await hand.receive("jobs", 200, { leaseDuration: ms(2000) });
  await hand.stage.pass(3000);
  expect(await work(hand, () => true, 120_000)).toHaveLength(200);
  produce(hand, large, undefined, 20_000, 10);
  expect(await hand.receive("jobs", large, { leaseDuration: ms(20_000) })).toHaveLength(large);
  // The only stream holds this one throughout, so no large message fits it.
  produce(hand, 1);
  const seen = pull(hand, 1000, ({ attempt }) => attempt === 1, 2, { maxBytes: 10_000n });
  await hand.stage.pass(300_000);
  expect(seen.filter(({ attempt }) => attempt === 3)).toHaveLength(200);
});

test.each([63, 64])("small retries pass %i large suspects while a roomy stream runs a last attempt", async (large) => {
  const hand = await ByHand.start(128 * MIB, [queue({ maxAttempts: "4" })]);
  produce(hand, 5000);
  await work(hand, () => true, 10 * HOUR_MS);
  produce(hand, 200);
  await hand.receive("jobs", 200, { leaseDuration: ms(2000) });
  await hand.stage.pass(3000);
  expect(await work(hand, () => true, 120_000)).toHaveLength(200);
  produce(hand, large, undefined, 20_000, 10);
  expect(await hand.receive("jobs", large, { leaseDuration: ms(60_000) })).toHaveLength(large);
  // The small stream holds one job throughout, so no large message fits it.
  produce(hand, 2);
  await hand.receive("jobs", 1, { leaseDuration: ms(2000) });
  const [second] = await hand.receive("jobs", 1);
  for (const _ of range(2)) {
    await hand.stage.pass(3000);
    await hand.receive("jobs", 1, { leaseDuration: ms(2000) });
  }
  await hand.stage.pass(3000);
  // The roomy stream has two places. A long last attempt takes one, so it can take no suspect.
  const roomy = pull(hand, 2, ({ attempt }) => attempt === 4);
  await hand.stage.pass(500);
  expect(roomy.map(({ attempt }) => attempt)).toEqual([4]);
  const small = pull(hand, 1000, ({ attempt }) => attempt === 1, 2, { maxBytes: 10_000n });
  await hand.stage.pass(200);
  await hand.call("ack", { leaseIds: [second.id] });
  for (let n = 0; small.length === 0 && n < 20; n++) {
    produce(hand, 1);
    await hand.stage.pass(200);
  }
  expect(small).toHaveLength(1);
  await hand.stage.pass(300_000);
  const { cause, advice } = await explain(hand);
  expect(small.filter(({ attempt }) => attempt === 3).length, `${Cause[cause]}: ${advice}`).toBe(200);
});

test.each([
  [1, 500, 1],
  [6, 500, 1],
  [1, 900, 4],
])(
  "new messages and plain retries pass large suspects (%i partitions with %i each, %i queues)",
  async (partitions, each, queues) => {
    const hand = await ByHand.start(MIB, [
      { ...queue({ maxAttempts: "10" }), partitions },
      ...range(queues - 1).map((n) => ({ ...queue(), name: `idle${n}` })),
    ]);
    const { kafka, time } = hand.stage;
    const until = (atMs: number) => ms(Math.round(atMs - time.nowMs));
    for (const step of range((partitions * each) / 100)) {
      for (const _ of range(10)) kafka.produce("jobs", step % partitions, jobs(10, { bytes: 2000 }));
      expect(await hand.receive("jobs", 100, { leaseDuration: ms(5000) })).toHaveLength(100);
      await hand.stage.pass(6000);
      const again = await hand.receive("jobs", 100);
      expect(again).toHaveLength(100);
      await hand.call("nack", { leaseIds: ids(again), delay: until(600_000) });
    }
    kafka.produce("jobs", 0, jobs(100, { bytes: 10 }));
    await hand.call("nack", { leaseIds: ids(await hand.receive("jobs", 100)), delay: until(620_000) });
    await hand.restart();
    // The only stream holds this one throughout, so no large message fits it.
    kafka.produce("jobs", 0, jobs(1, { bytes: 10 }));
    const held = BigInt(each + 100);
    const seen = pull(hand, 100, ({ offset }) => offset === held, 2, { maxBytes: 1500n });
    await hand.stage.pass(10_000);
    expect(seen.map(({ offset }) => offset)).toEqual([held]);
    const reads = watchReads(hand);
    await hand.stage.pass(680_000 - time.nowMs, () => reads.count > 5000);
    expect(reads.count).toBeLessThan(5000);
    const retries = seen.length - 1;
    for (const _ of range(10)) kafka.produce("jobs", 0, jobs(100, { bytes: 10 }));
    await hand.stage.pass(20_000);
    const { cause, advice } = await explain(hand);
    expect({ retries, fresh: seen.length - 1 - retries }, `${Cause[cause]}: ${advice}`).toEqual({
      retries: 100,
      fresh: 1000,
    });
  },
);

test.each([
  [4, 400, 10],
  [1, 100, 10],
  [1, 100, 500],
])(
  "at the bound, retries and a freed key pass suspects (%i MiB, %i of each risk, keys of %i)",
  async (mib, each, chars) => {
    const hand = await ByHand.start(mib * MIB, [
      queue({ ordering: "key", maxAttempts: "4", lease: "10h", maxLease: "20h" }),
    ]);
    const { time } = hand.stage;
    let keys = 0;
    const key = () => `${keys++}`.padStart(chars, "k");
    const fail = async (count: number, expiries: number, dueMs: number) => {
      produce(hand, count, key);
      await expireThenNack(hand, count, expiries, dueMs);
    };
    await fail(1, 2, HOUR_MS - 60_000);
    await fail(each, 2, HOUR_MS);
    await fail(each, 1, HOUR_MS + 60_000);
    await fail(200, 0, HOUR_MS + 120_000);
    produce(hand, 201, () => "held");
    const [held] = await hand.receive("jobs");
    produce(hand, mib * 12_500, key);
    await work(hand, () => true, 9 * HOUR_MS);
    expect(Cause[(await explain(hand)).cause]).toBe("BUFFER_FULL");
    await hand.stage.pass(HOUR_MS - 30_000 - time.nowMs);
    // The only stream runs one long last attempt, so it can take no suspect.
    const seen = pull(hand, 100, ({ offset }) => offset === 0n);
    await hand.stage.pass(300_000);
    expect(seen.filter(({ attempt }) => attempt === 2)).toHaveLength(200);
    await hand.call("ack", { leaseIds: [held.id] });
    await hand.stage.pass(300_000);
    expect(seen.filter(({ offset }) => offset > held.offset && offset <= held.offset + 200n)).toHaveLength(200);
  },
);

test("large suspects that are rows are read once", async () => {
  const hand = await ByHand.start(4 * MIB, [queue({ maxAttempts: "4" })]);
  for (const _ of range(20)) {
    produce(hand, 100, undefined, 10_000, 50);
    expect(await hand.receive("jobs", 100, { leaseDuration: ms(5000) })).toHaveLength(100);
    await hand.stage.pass(6000);
    await work(hand, () => true);
  }
  await hand.restart();
  const reads = watchReads(hand);
  await hand.stage.pass(HOUR_MS + 60_000);
  const seen = pull(hand, 10, undefined, 50);
  await hand.stage.pass(HOUR_MS, () => seen.length >= 2000);
  expect(seen).toHaveLength(2000);
  expect(reads.bytes / (2000 * 10_000)).toBeLessThan(1.2);
});

test.each([16, 32])("new messages pass suspects in each of %i partitions, on a small budget", async (partitions) => {
  const hand = await ByHand.start(MIB, [{ ...queue({ maxAttempts: "4", lease: "10h", maxLease: "20h" }), partitions }]);
  const { kafka, time } = hand.stage;
  const fail = async (partition: number, count: number, expiries: number, dueMs: number) => {
    kafka.produce("jobs", partition, jobs(count, { bytes: 10 }));
    await expireThenNack(hand, count, expiries, dueMs);
  };
  await fail(0, 1, 2, HOUR_MS - 60_000);
  for (const partition of range(partitions)) await fail(partition, 63, 2, HOUR_MS);
  for (const partition of range(partitions)) await fail(partition, 63, 1, HOUR_MS + 60_000);
  await hand.restart();
  await hand.stage.pass(HOUR_MS - 30_000 - time.nowMs);
  // The only stream runs one long last attempt, so it can take no suspect.
  const seen = pull(hand, 100, ({ offset, partition }) => offset === 0n && partition === 0);
  await hand.stage.pass(200_000);
  for (const partition of range(partitions)) kafka.produce("jobs", partition, jobs(10, { bytes: 10 }));
  await hand.stage.pass(60_000);
  expect(seen.filter(({ attempt }) => attempt === 1)).toHaveLength(partitions * 10);
});
