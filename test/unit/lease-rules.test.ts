import fc from "fast-check";
import { expect, test } from "vitest";
import { LeaseIdReader, LeaseIdWriter } from "../../src/core/lease/lease-id.js";
import { partitionName, partitionsOf } from "../../src/core/partition-id.js";
import { backoffMs } from "../../src/core/policy.js";
import { assignPartitions } from "../../src/core/scheduling/assignment.js";
import { PermitPool } from "../../src/core/scheduling/permit-pool.js";
import { Bench, POLICY } from "../support/core-bench.js";
import { range, seeded } from "../support/until.js";

const arrivals = (count: number, from = 0) => range(count, from).map((offset) => ({ offset }));
const RETRY_NOW = { action: "retry", error: "", delayMs: 0 } as const;

test("a lease id reads back, and any change to it is caught", () => {
  const name = fc.stringMatching(/^[\w.-]{1,30}$/);
  const scope = fc.record(
    { queue: name, topic: name, partition: fc.nat(), epoch: fc.nat(), term: fc.nat() },
    { noNullPrototype: true },
  );
  const property = fc.property(
    scope,
    fc.maxSafeNat(),
    fc.nat(1e6),
    fc.nat(),
    fc.constantFrom("", "1", "7", "x", ":"),
    (where, large, serial, place, char) => {
      const offset = Math.floor(large / 2);
      const id = new LeaseIdWriter(where).write(offset, serial);
      const reader = new LeaseIdReader();
      expect(reader.read(id)).toEqual({ scope: where, offset, serial, count: 1 });
      const altered = id.slice(0, place % id.length) + char + id.slice((place % id.length) + 1);
      if (altered !== id) expect(reader.read(altered)).toBeUndefined();
    },
  );
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("a stream whose lease expired goes to the back until it settles something", () => {
  const bench = new Bench();
  const [slow, steady] = [bench.connect({ leaseMs: 100 }), bench.connect()];
  bench.arrive(arrivals(1));
  expect(bench.leases(slow)).toHaveLength(1);
  bench.wait(100);
  bench.arrive(arrivals(11, 1));
  const spare = bench.leases(slow);
  expect([bench.leases(steady).length, spare.length]).toEqual([10, 2]);
  bench.ack(spare[0].id);
  expect(slow.silentRounds).toBe(0);
});

test.each([
  [3, 3],
  [0, 5],
])(
  "with maxAttempts %i, a message that has expired gets attempt %i alone, on a stream cleared for it",
  (maxAttempts, attempt) => {
    const bench = new Bench({ maxAttempts });
    const stream = bench.connect({ maxMessages: 2 });
    bench.arrive(arrivals(1));
    bench.leases(stream);
    bench.wait(1000);
    for (const _ of range(attempt - 3)) bench.nack(bench.leases(stream)[0].id, RETRY_NOW);
    bench.arrive(arrivals(5, 1));
    const held = bench.leases(stream).sort((a, b) => a.message.offset - b.message.offset);
    bench.nack(held[0].id, RETRY_NOW);
    expect(bench.leases(stream)).toEqual([]);
    bench.ack(held[1].id);
    const alone = bench.leases(stream);
    expect(alone).toMatchObject([{ attempt, message: { offset: 0 } }]);
    bench.ack(alone[0].id);
    expect(bench.leases(stream)).toHaveLength(2);
  },
);

test("the brake starts with 20 tokens, and gains one for each success and each minute", () => {
  const bench = new Bench({ maxAttempts: 1 });
  const stream = bench.connect({ maxMessages: 100, leaseMs: 1e6 });
  const failAll = () => {
    for (const { id } of bench.leases(stream)) bench.nack(id, RETRY_NOW);
    return bench.ledger.deadLetters.awaitingCount;
  };
  bench.arrive(arrivals(50));
  expect(failAll()).toBe(20);
  bench.wait(120_000);
  expect(bench.ledger.deadLetters.awaitingCount).toBe(20);
  expect(failAll()).toBe(22);
  bench.ack(bench.leases(bench.connect({ maxMessages: 1 }))[0].id);
  expect(failAll()).toBe(23);
});

test("backoff follows its curve within 20%, spreads out, and stops at its maximum", () => {
  const random = seeded(1);
  const spread = (failures: number) => {
    const waits = range(500).map(() => backoffMs(POLICY.backoff, failures, random));
    return [Math.min(...waits), Math.max(...waits)];
  };
  for (const [failures, low, high] of [
    [1, 800, 1200],
    [4, 6400, 9600],
    [5000, 240_000, 300_000],
  ]) {
    const [least, most] = spread(failures);
    expect([least >= low, most <= high, most - least > (high - low) * 0.9]).toEqual([true, true, true]);
  }
});

test.each([0.5, 7, 200, 50_000])(
  "a rate of %d a second is kept within 5%, shared evenly, with timers that fire late",
  (rateLimit) => {
    const pool = new PermitPool({ rateLimit, maxInFlight: 0 });
    const random = seeded(2);
    const got = { a: 0, b: 0, c: 0 };
    const seconds = Math.max(5, 90 / rateLimit);
    for (let nowMs = 0; nowMs < seconds * 1000; nowMs = pool.nextMs(nowMs) + random() * 10) {
      for (const [id, received] of Object.entries(got)) pool.report(id, { holding: 0, wanted: 1e6, received });
      for (const [id, count] of pool.lend(nowMs)) got[id] += count;
    }
    for (const count of Object.values(got)) expect(Math.abs((count * 3) / seconds / rateLimit - 1)).toBeLessThan(0.05);
  },
);

test("permits that are still on their way count against maxInFlight", () => {
  const pool = new PermitPool({ rateLimit: 0, maxInFlight: 5 });
  pool.report("a", { holding: 0, wanted: 4, received: 0 });
  expect([...pool.lend(0)]).toEqual([["a", 4]]);
  pool.report("a", { holding: 0, wanted: 4, received: 0 });
  pool.report("b", { holding: 0, wanted: 4, received: 0 });
  expect([[...pool.lend(0)], pool.binding]).toEqual([[["b", 1]], "in-flight"]);
});

function settleGroup(
  members: {
    memberId: string;
    weight: number;
    wanted: ReturnType<typeof partitionsOf>;
    owned: ReturnType<typeof partitionsOf>;
  }[],
) {
  for (let round = 1; ; round++) {
    const { shares, complete } = assignPartitions(members);
    for (const member of members) {
      const others = new Set(
        members.filter((other) => other !== member).flatMap(({ owned }) => owned.map(partitionName)),
      );
      expect(shares.get(member.memberId)?.filter((id) => others.has(partitionName(id)))).toEqual([]);
    }
    for (const member of members) member.owned = shares.get(member.memberId) ?? [];
    if (complete) return round;
  }
}

test("assignment is even, takes two rounds at most, and moves only what a newcomer gets", () => {
  const property = fc.property(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 6 }), (count, size) => {
    const member = (index: number) => ({
      memberId: `m${index}`,
      weight: 1,
      wanted: partitionsOf("t", count),
      owned: [],
    });
    const members = range(size, 1).map(member);
    settleGroup(members);
    const before = members.map(({ owned }) => owned);
    members.push(member(0));
    expect(settleGroup(members)).toBeLessThanOrEqual(2);
    const sizes = members.map(({ owned }) => owned.length);
    expect([Math.max(...sizes) - Math.min(...sizes) <= 1, sizes[size]]).toEqual([true, Math.floor(count / (size + 1))]);
    for (const index of range(size)) expect(before[index]).toEqual(expect.arrayContaining(members[index].owned));
  });
  fc.assert(property, { seed: 2 });
});

test("assignment follows weights and topic lists", () => {
  const [x, y] = [partitionsOf("x", 12), partitionsOf("y", 3)];
  const members = [
    { memberId: "a", weight: 1, wanted: x, owned: x },
    { memberId: "b", weight: 3, wanted: x, owned: [] },
    { memberId: "c", weight: 1, wanted: [...x, ...y], owned: [] },
  ];
  settleGroup(members);
  expect(members.map(({ owned }) => owned.map(({ topic }) => topic).join(""))).toEqual(["xxx", "xxxxxxxxx", "yyy"]);
});
