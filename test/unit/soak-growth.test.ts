import { expect, test } from "vitest";
import { findGrowth } from "../soak/growth.js";
import { range } from "../support/until.js";

const FLAT = { heapMiB: 15, rssMiB: 120, handles: 9, descriptors: 25, programRssMiB: 90, programDescriptors: 30 };

test("the soak's judge passes warm-up and a spike, and fails a slow leak", () => {
  const faultsOf = (change) => findGrowth(range(40).map((round) => ({ ...FLAT, ...change(round) }))).faults;
  expect(faultsOf((round) => ({ heapMiB: Math.min(15, 5 + round), handles: round === 38 ? 90 : 9 }))).toEqual([]);
  expect(faultsOf((round) => ({ heapMiB: 15 + round / 10, handles: 9 + (round >> 1) }))).toEqual([
    "heapMiB has grown",
    "handles has grown",
  ]);
  expect(findGrowth([FLAT]).faults).toEqual(["1 rounds are too few to judge"]);
});
