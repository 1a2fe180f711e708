import { readFileSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { KAFKA_VERSION } from "../src/dev/kafka-jars.js";
import { CASES } from "./cases.js";
import { chart } from "./chart.js";
import { type CaseResult, round, table } from "./report.js";
import { type Sample, startRig } from "./rig.js";

// npm run bench -- [CASE...] [--rounds N] [--only CONTENDER] [--write]. See docs/benchmark.md.
const options = {
  rounds: { type: "string", default: "3" },
  only: { type: "string" },
  write: { type: "boolean" },
} as const;
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const names = positionals.length > 0 ? positionals : Object.keys(CASES);
const unknown = names.find((name) => !Object.hasOwn(CASES, name));
if (unknown !== undefined)
  throw new Error(`there is no case "${unknown}". There are: ${Object.keys(CASES).join(", ")}`);
if (process.platform !== "linux") throw new Error("the benchmark reads /proc, so it needs Linux");

const results: CaseResult[] = [];
const rig = await startRig();
try {
  for (const [name, { title, limit, once, contenders }] of Object.entries(CASES).filter(([each]) =>
    names.includes(each),
  )) {
    const all = Object.entries(await contenders(rig)).filter(([label]) => new RegExp(values.only ?? "").test(label));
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
    results.push({ name, title, limit, samples });
  }
} finally {
  await rig.stop();
}

const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}, Kafka ${KAFKA_VERSION}.`;
const report = `${machine}\n\n${table(results)}`;
console.log(report);
if (values.write) {
  const page = new URL("../docs/benchmark.md", import.meta.url);
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(/(?<=<!-- results -->\n).*(?=<!-- end of results -->)/s, () => `${report}\n`),
  );
  writeFileSync(new URL("../docs/benchmark.svg", import.meta.url), chart(results));
}
