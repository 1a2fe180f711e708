import { parseArgs } from "node:util";
import { range } from "../support/until.js";
import type { Feature } from "./plan.js";
import { planOf, runSeed } from "./world.js";

const USAGE = `usage: tsx test/simulation/main.ts FROM [COUNT] [--trace] [--all] [--with FEATURE]
  --trace  print the set-up and every event
  --all    go on after a violation, to find those of other kinds
  --with   pass over the seeds that lack this feature`;
const SHOWN_SEEDS = 12;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { trace: { type: "boolean" }, all: { type: "boolean" }, with: { type: "string" } },
});
const [from, count = 1] = positionals.map(Number);
if (!Number.isInteger(from) || !Number.isInteger(count)) {
  console.error(USAGE);
  process.exit(2);
}

/** A violation without its names and numbers. */
const kindOf = (violation: string) =>
  violation
    .split("\n")[0]
    .replace(/ \(at \d+\)$/, "")
    .replace(/[^\s,;]*(?<!^P)\d[^\s,;:]*/g, "_");

const kinds = new Map<string, { example: string; seeds: number[] }>();
const startedAtMs = performance.now();
let failed = 0;
const seeds = range(count, from).filter((seed) => !values.with || planOf(seed).features.has(values.with as Feature));
for (const [index, seed] of seeds.entries()) {
  const violations = await runSeed(seed, { trace: values.trace ? console.log : undefined, keepGoing: values.all });
  if (violations.length > 0) failed++;
  // A sweep can take an hour, and may be cut short.
  if (violations.length > 0 && seeds.length > 1) console.error(`seed ${seed}: ${kindOf(violations[0])}`);
  for (const example of values.all ? violations : violations.slice(0, 1)) {
    const kind = kinds.get(kindOf(example)) ?? { example, seeds: [] };
    kinds.set(kindOf(example), kind);
    if (kind.seeds.at(-1) !== seed) kind.seeds.push(seed);
  }
  if ((index + 1) % 2000 === 0) console.error(`${index + 1} seeds, ${failed} failed`);
}
for (const [, { example, seeds: some }] of [...kinds].sort(([a], [b]) => a.localeCompare(b)))
  console.log(`${String(some.length).padStart(5)} × ${example}\n        seeds ${some.slice(0, SHOWN_SEEDS).join(" ")}`);
console.log(
  `${failed} of ${seeds.length} seeds failed, at ${((performance.now() - startedAtMs) / seeds.length).toFixed(1)} ms each`,
);
process.exitCode = failed > 0 ? 1 : 0;
