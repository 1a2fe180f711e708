import fc from "fast-check";
import { expect, test } from "vitest";
import { hashKey } from "../../src/core/partition/key-hash.js";
import { KeyLine } from "../../src/core/partition/key-line.js";
import { LineTable } from "../../src/core/partition/line-table.js";
import { systemClock } from "../../src/log/clock.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const arrivals = (count: number, from = 0) => range(count, from).map((offset) => ({ offset }));

test("a burst is shared evenly, whatever was dealt before it", () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 12 }),
    fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1, maxLength: 5 }),
    (workers, bursts) => {
      const bench = new Bench();
      const streams = range(workers).map(() => bench.connect({ maxMessages: 5000 }));
      for (const burst of bursts) {
        bench.arrive(arrivals(burst, bench.ledger.intake.position));
        const counts = streams.map((stream) => bench.leases(stream).length);
        expect(counts.reduce((a, b) => a + b)).toBe(burst);
        expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(1);
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("with a backlog still to be read, each worker gets its share in one response", () => {
  const bench = new Bench();
  const streams = range(50).map(() => bench.connect({ maxMessages: 1000 }));
  bench.undecoded.readyEstimate = 10_000;
  const responses = range(10).flatMap((fetch) => {
    bench.arrive(arrivals(1000, fetch * 1000));
    return streams.map((stream) => bench.leases(stream).length).filter((count) => count > 0);
  });
  expect([responses, streams.map(({ credit }) => credit.givenCount)]).toEqual([
    new Array(50).fill(200),
    new Array(50).fill(200),
  ]);
});

test.each([
  [8, 8],
  [800, 8],
])("a window of %i is filled from %i of many partitions, and the next from others", (maxMessages, runs) => {
  const bench = new Bench();
  for (const partition of range(50, 1)) bench.arrive(arrivals(200), bench.open(partition));
  bench.undecoded.readyEstimate = 10_000;
  const partitionsOfNext = () => new Set(bench.leases(bench.connect({ maxMessages })).map((one) => one.partition));
  expect([partitionsOfNext(), partitionsOfNext()]).toEqual([new Set(range(runs, 1)), new Set(range(runs, 1 + runs))]);
});

test("a turn that has given enough starts on no further stream, and the next goes on from there", () => {
  const bench = new Bench();
  const streams = range(4).map(() => bench.connect({ maxMessages: 600 }));
  bench.arrive(arrivals(2400));
  const turn = () => {
    bench.plan();
    return streams.map(({ credit }) => credit.givenCount);
  };
  expect([turn(), turn()]).toEqual([
    [600, 600, 0, 0],
    [600, 600, 600, 600],
  ]);
});

test("turns keep their order, and the event loop goes round between long ones", async () => {
  const seen: unknown[] = [];
  await new Promise<void>((resolve) => {
    for (const number of range(3)) {
      systemClock.soon(() => {
        seen.push(number);
        setImmediate(() => seen.push("loop"));
        if (number === 0) systemClock.soon(resolve);
        for (const untilMs = performance.now() + 3; performance.now() < untilMs; );
      });
    }
  });
  expect(seen).toEqual([0, "loop", 1, "loop", 2, "loop"]);
});

test("the table of key lines agrees with a Map, as it grows and shrinks", () => {
  const property = fc.property(
    fc.array(fc.nat(150), { maxLength: 600, size: "max" }),
    fc.boolean(),
    (steps, crowded) => {
      const table = new LineTable(steps.length);
      const model = new Map<string, KeyLine>();
      for (const step of [...steps, ...steps.slice(3)]) {
        const key = `k${step}`;
        const hash = crowded ? step * 2 ** 32 : hashKey(key);
        const line = table.get(hash);
        expect(line).toBe(model.get(key));
        if (line === undefined) table.add(model.set(key, new KeyLine(hash, key, [0])).get(key) as KeyLine);
        else if (model.delete(key)) table.delete(line);
      }
      expect(
        table
          .takeAll()
          .map(({ key }) => key)
          .sort(),
      ).toEqual([...model.keys()].sort());
    },
  );
  fc.assert(property, { seed: 2, numRuns: 60 });
});
