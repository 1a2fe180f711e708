import { expect, test } from "vitest";
import { decodeCheckpoint, encodeCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import type { Lease } from "../../src/core/lease/lease.js";
import type { Policy } from "../../src/core/policy.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const offsets = (leases: Lease[]) => leases.map(({ message }) => message.offset);
const arrivals = (count: number) => range(count).map((offset) => ({ offset }));
const RELEASE = { action: "release" } as const;

function handOver(from: Bench, policy: Partial<Policy> = {}) {
  const checkpoint = { ...from.ledger.snapshot(from.moment, true), trailer: { controlInUse: false } };
  return new Bench(policy, decodeCheckpoint(encodeCheckpoint(checkpoint, 4096).text));
}

test.each(["before", "after"])("under a range of first leases, a nack %s the read applies at once", (when) => {
  const before = new Bench();
  before.arrive(arrivals(2000));
  const leases = before.leases(before.connect({ maxMessages: 2000 }));
  const after = handOver(before);
  if (when === "after") after.arrive(arrivals(2000));
  expect(after.nack(leases[5].id, RELEASE)).toBeUndefined();
  after.arrive(arrivals(2000));
  expect(offsets(after.leases(after.connect()))).toEqual([5]);
});

test("under a range of later leases, a nack waits for the range's end, and a later lease's word undoes it", () => {
  const before = new Bench();
  before.arrive(arrivals(2000));
  const stream = before.connect({ maxMessages: 2000 });
  const stale = before.leases(stream);
  for (const { id } of stale) before.nack(id, RELEASE);
  const live = before.leases(stream);
  const after = handOver(before);
  after.arrive(arrivals(2000));

  const reject = { action: "reject", error: "no" } as const;
  const verdicts = [
    after.nack(stale[0].id, RELEASE),
    after.nack(stale[1].id, reject),
    after.extend(live[1].id, 5000),
    after.nack(stale[1].id, reject),
    after.nack(live[2].id, reject),
  ];
  expect(verdicts).toEqual([undefined, undefined, undefined, "leased-again", undefined]);
  expect([after.leases(after.connect()), after.ack(live[0].id)]).toEqual([[], undefined]);
  after.wait(1000);
  expect([after.ledger.deadLetters.take()?.message.offset, after.ledger.deadLetters.take()]).toEqual([2, undefined]);
  expect(after.ack(live[1].id)).toBeUndefined();
});

test.each([
  [1, "x".repeat(1024), 1024],
  [1400, "no such customer", 16],
])("%i rejected messages stay dead letters, with their attempts and errors", (count, error, keptChars) => {
  const before = new Bench();
  before.arrive(arrivals(count + 300));
  const leases = before.leases(before.connect({ maxMessages: count + 300 }));
  for (const { id } of leases.slice(0, count)) before.nack(id, { action: "reject", error });
  before.ledger.deadLetters.take();
  const after = handOver(before);
  after.arrive(arrivals(count + 300));
  expect([after.leases(after.connect()), after.ledger.deadLetters.awaitingCount]).toEqual([[], count]);
  expect(after.ledger.deadLetters.take()).toMatchObject({ attempts: 1, error: error.slice(0, keptChars) });
});

test.each([1, 2])(
  "after ordering becomes stricter and %i hand-overs, a key waits for a later message's lease",
  (count) => {
    const all = ["a", "b", "a"].map((key, offset) => ({ offset, key }));
    const before = new Bench();
    before.arrive(all);
    const leases = before.leases(before.connect());
    for (const { id } of leases.slice(0, 2)) before.nack(id, RELEASE);
    let after = before;
    for (const _ of range(count)) after = handOver(after, { ordering: "key" });
    const stream = after.connect();
    after.arrive(all.slice(0, 2));
    expect(after.leases(stream)).toEqual([]);
    after.arrive(all);
    expect(offsets(after.leases(stream))).toEqual([1]);
    after.ack(leases[2].id);
    expect(offsets(after.leases(stream))).toEqual([0]);
  },
);

test("a leased message that compaction has removed stays leased, and is then found to be gone", () => {
  const before = new Bench();
  before.arrive(arrivals(2));
  const [removed, kept] = before.leases(before.connect());
  const after = handOver(before);
  after.arrive([{ offset: 1 }]);
  expect([after.extend(removed.id, 500), after.ack(kept.id), after.ledger.progress.floor]).toEqual([
    undefined,
    undefined,
    0,
  ]);
  after.wait(500);
  expect(after.ledger.payloads.reload({ messages: [], nextOffset: 1 }, 0, false, after.nowMs)).toBe(1);
  expect([after.ledger.progress.floor, after.usage.bookkeepingBytes, after.usage.inheritedBytes]).toEqual([2, 0, 0]);
});
