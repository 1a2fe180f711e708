import { parseArgs } from "node:util";
import { releaseAt } from "../test/support/release.js";
import type { Case } from "./case.js";
import { CASES } from "./cases.js";
import { publish } from "./publish.js";
import { type CaseResult, round, table } from "./report.js";
import { type Rig, type Sample, startRig } from "./rig.js";

// npm run bench -- [CASE...] [--rounds N] [--only CONTENDER] [--against COMMIT] [--write]. See docs/benchmark.md.
const options = {
  rounds: { type: "string", default: "3" },
  only: { type: "string" },
  against: { type: "string" },
  write: { type: "boolean" },
} as const;
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const usual = Object.keys(CASES).filter((name) => values.against === undefined || name.startsWith("release-"));
const names = positionals.length > 0 ? positionals : usual;
const unknown = names.find((name) => !Object.hasOwn(CASES, name));
if (unknown !== undefined)
  throw new Error(`there is no case "${unknown}". There are: ${Object.keys(CASES).join(", ")}`);
if (process.platform !== "linux") throw new Error("the benchmark reads /proc, so it needs Linux");
const against = values.against === undefined ? undefined : await releaseAt(values.against);

async function measure(
  rig: Rig,
  name: string,
  { title, limit, bases, compared, once, contenders }: Case,
): Promise<CaseResult> {
  const all = Object.entries(await contenders(rig, against)).filter(([label]) =>
    new RegExp(values.only ?? "").test(label),
  );
  const samples = Object.fromEntries(all.map(([label]): [string, Sample[]] => [label, []]));
  // Round 0 is the warm-up. The Node contenders have theirs inside each run, so only share groups take part.
  for (let turn = once ? 1 : 0; turn <= (once ? 1 : Number(values.rounds)); turn++) {
    for (const [label, run] of all.filter(([each]) => turn > 0 || each === "share groups")) {
      const sample = await run();
      if (turn > 0) samples[label]?.push(sample);
      const figures = Object.entries(sample).map(([figure, value]) => `${figure} ${round(value)}`);
      console.error(`${name}, ${turn === 0 ? "warm-up" : `round ${turn}`}, ${label}: ${figures.join(", ")}`);
    }
  }
  return { name, title, limit, bases, compared, samples };
}

const results: CaseResult[] = [];
const rig = await startRig();
for (const name of names) {
  try {
    const result = await measure(rig, name, CASES[name] as Case);
    results.push(result);
    if (values.write) publish(result);
  } catch (error) {
    console.error(`${name} does not count:`, error);
    process.exitCode = 1;
  }
}
await rig.stop();
console.log(table(results));
