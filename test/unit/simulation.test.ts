import { expect, test } from "vitest";
import { firstFailure } from "../simulation/world.js";
import { range } from "../support/until.js";

// SIM_FROM=123 SIM_SEEDS=1 repeats one seed, and `npx tsx test/simulation/main.ts 123 --trace` shows what happens in it.
const from = Number(process.env.SIM_FROM ?? 0);
const seeds = Number(process.env.SIM_SEEDS ?? 1500);
const STEP = 250;

test.each(range(Math.ceil(seeds / STEP)).map((index) => from + index * STEP))(
  "the promises hold under faults, from seed %i",
  async (first) => {
    expect(await firstFailure(first, Math.min(STEP, from + seeds - first))).toBeUndefined();
  },
);
