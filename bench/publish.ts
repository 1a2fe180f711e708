import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, totalmem } from "node:os";
import { KAFKA_VERSION } from "../src/dev/kafka-jars.js";
import { CASES } from "./cases.js";
import { chart } from "./chart.js";
import { type CaseResult, table } from "./report.js";

const SAMPLES = new URL("samples.json", import.meta.url);
const PAGE = new URL("../docs/benchmark.md", import.meta.url);
const CHART = new URL("../docs/benchmark.svg", import.meta.url);

/** Writes the page's table and the chart, from this case and the last run of each other case in this checkout. */
export function publish(latest: CaseResult): void {
  const earlier: CaseResult[] = existsSync(SAMPLES) ? JSON.parse(readFileSync(SAMPLES, "utf8")) : [];
  const results = Object.keys(CASES).flatMap((name) => [latest, ...earlier].find((each) => each.name === name) ?? []);
  writeFileSync(SAMPLES, JSON.stringify(results));
  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}, Kafka ${KAFKA_VERSION}.`;
  const between = /(?<=<!-- results -->\n).*(?=<!-- end of results -->)/s;
  writeFileSync(
    PAGE,
    readFileSync(PAGE, "utf8").replace(between, () => `${machine}\n\n${table(results)}\n`),
  );
  writeFileSync(CHART, chart(results));
}
