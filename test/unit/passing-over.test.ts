import { expect, test } from "vitest";
import type { Lease } from "../../src/core/lease/lease.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const HOUR_MS = 3_600_000;
const offsets = (leases: Lease[]) => leases.map(({ message }) => message.offset);
const arrivals = (count: number, from = 0) => range(count, from).map((offset) => ({ offset }));

/** A bench whose first messages have expired once, on a stream that has gone. */
function withSuspects(count: number, maxAttempts: number) {
  const bench = new Bench({ maxAttempts });
  const crashed = bench.connect({ maxMessages: count });
  bench.arrive(arrivals(count));
  bench.leases(crashed);
  bench.scheduler.disconnect(crashed);
  return bench;
}

test("a large message is passed over, and is kept room for during a tenth of the time at most", () => {
  const bench = new Bench();
  const stream = bench.connect({ maxBytes: 500, leaseMs: HOUR_MS });
  bench.arrive([{ offset: 0 }, { offset: 1, bytes: 600 }]);
  const [hung] = bench.leases(stream);
  let idleMs = 0;
  let longestMs = 0;
  for (let runMs = 0; bench.nowMs < 200_000; bench.wait(10)) {
    if (bench.ledger.ready.plainCount === 0) bench.arrive([{ offset: bench.ledger.intake.position }]);
    const leases = bench.leases(stream);
    for (const { id } of leases) bench.ack(id);
    runMs = leases.length === 0 ? runMs + 10 : 0;
    idleMs += leases.length === 0 ? 10 : 0;
    longestMs = Math.max(longestMs, runMs);
  }
  expect([longestMs, idleMs > 15_000, idleMs <= 2000 + 200_000 / 10]).toEqual([2000, true, true]);
  expect(bench.scheduler.holdUp(bench.ledger, false, bench.nowMs)).toEqual({
    kind: "too-large",
    offset: 1,
    bytes: 600,
  });
  bench.ack(hung.id);
  expect(offsets(bench.leases(stream))).toEqual([1]);
});

test("a large message goes although small ones keep its stream busy", () => {
  const bench = new Bench();
  const stream = bench.connect({ maxBytes: 500, maxMessages: 4, leaseMs: HOUR_MS });
  bench.arrive([...arrivals(3), { offset: 3, bytes: 600 }, ...arrivals(100, 4)]);
  const held: Lease[] = [];
  while (!offsets(held).includes(3)) {
    held.push(...bench.leases(stream));
    if (held[0].message.offset !== 3) bench.ack((held.shift() as Lease).id);
    bench.wait(100);
  }
  expect(bench.nowMs).toBeLessThan(1600);
});

test("a last attempt waits 2 s for an empty stream, then runs beside messages that have never expired", () => {
  const bench = withSuspects(2, 2);
  bench.arrive(arrivals(1, 2));
  const stream = bench.connect({ leaseMs: HOUR_MS });
  bench.leases(stream);
  bench.wait(1000);
  bench.arrive(arrivals(2, 3));
  const later = (ms: number) => {
    bench.wait(ms);
    return offsets(bench.leases(stream));
  };
  expect([later(0), later(1999), later(1), later(60_000)]).toEqual([[], [], [0, 3, 4], []]);
  expect(bench.scheduler.holdUp(bench.ledger, false, bench.nowMs)).toEqual({ kind: "last-attempt", offset: 1 });
});

test("a last attempt that hangs has its stream to itself for 2 s", () => {
  const bench = withSuspects(1, 2);
  bench.wait(1000);
  bench.arrive(arrivals(2, 1));
  const stream = bench.connect({ leaseMs: HOUR_MS });
  expect(offsets(bench.leases(stream))).toEqual([0]);
  expect(bench.plan().nextMs).toBe(3000);
  bench.wait(2000);
  expect(offsets(bench.leases(stream))).toEqual([1, 2]);
});

test("a message that expires for ever takes turns with the others for a stream's one place", () => {
  const bench = withSuspects(1, 0);
  bench.arrive(arrivals(20, 1));
  const seen: number[] = [];
  for (const _ of range(20)) {
    bench.wait(1000);
    const stream = bench.connect({ maxMessages: 1, limit: 1 });
    const [lease] = bench.leases(stream);
    seen.push(Math.min(1, lease.message.offset));
    if (lease.message.offset > 0) bench.ack(lease.id);
    bench.scheduler.disconnect(stream);
  }
  expect(seen.join("")).toBe("01".repeat(10));
});

test("permits are wanted only for leases that could be given", () => {
  const bench = new Bench();
  bench.arrive([{ offset: 0 }, { offset: 1, bytes: 600 }]);
  const wanted = () => bench.plan({ permits: 0 }).permitsWanted;
  expect(wanted()).toBe(0);
  const stream = bench.connect({ maxBytes: 500, maxMessages: 5 });
  expect(wanted()).toBe(2);
  bench.leases(stream);
  expect(wanted()).toBe(0);
});

test("a last attempt is looked at again after 2 s, however many other partitions have waited longer", () => {
  const bench = new Bench({ maxAttempts: 2 });
  const stream = bench.connect({ maxBytes: 500, leaseMs: HOUR_MS });
  bench.arrive(arrivals(1));
  bench.leases(stream);
  const expire = (partitions: number[], bytes: number) => {
    stream.listen(false);
    const crashed = bench.connect();
    for (const partition of partitions) bench.arrive([{ offset: 0, bytes }], bench.open(partition));
    bench.leases(crashed);
    bench.scheduler.disconnect(crashed);
    bench.wait(1000);
    bench.leases(stream);
  };
  expire(range(5, 1), 600);
  bench.wait(2000);
  expire([6], 10);
  expect(bench.plan().nextMs).toBe(bench.nowMs + 2000);
});
