import { expect, test } from "vitest";
import { SearchPace } from "../../src/core/memory/search-pace.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const MIB = 1024 * 1024;

/** Two keys have 20,000 messages in hand, and move on by `moves` in a quarter of a second. */
function rests({ moves = 2000, shareBytes = MIB, lastKey = "a" }) {
  const bench = new Bench({ ordering: "key" });
  const stream = bench.connect();
  const pace = new SearchPace();
  bench.arrive(range(20_000).map((offset) => ({ offset, key: offset === 19_999 ? lastKey : "ab"[offset % 2] })));
  pace.restsUntilMs(bench.ledger, shareBytes, 0);
  for (const _ of range(moves / 2)) for (const { id } of bench.leases(stream)) bench.ack(id);
  return [250, 500].map((nowMs) => pace.restsUntilMs(bench.ledger, shareBytes, nowMs) > nowMs);
}

test("the search for other keys rests only while few keys move fast through a long backlog", () => {
  expect(rests({})).toEqual([true, false]);
  for (const change of [{ moves: 100 }, { shareBytes: 128 * MIB }, { lastKey: "c" }])
    expect(rests(change)).toEqual([false, false]);
});
