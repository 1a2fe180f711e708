import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadConfig } from "../../src/config/load.js";
import { compileFilter } from "../../src/core/filter.js";
import { message } from "../support/core-bench.js";
import { codeBlock } from "../support/readme.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { ROOT } from "../support/toolchains.js";

const PAGE = "docs/filters.md";

test("the main example skips a message that lacks the header or the field", () => {
  const config = scratchFile("sublet.yaml", codeBlock("large-orders:", PAGE));
  const { filter } = loadConfig({ flags: { config }, variables: {} }).queues[0].policy;
  const run = (value: string | null, region?: string) => {
    const headers = region === undefined ? [] : [{ key: "region", value: Buffer.from(region) }];
    return filter?.(message({ value: value === null ? null : Buffer.from(value), headers }), "orders");
  };
  expect(run('{"total": 250}', "eu")).toBe(true);
  expect([run('{"total": 250}'), run('{"total": 250}', "us"), run("not JSON")]).toEqual([false, false, false]);
  for (const value of ['{"total": 20}', "{}", '{"total": null}', "[]", null]) expect(run(value, "eu")).toBe(false);
});

test("each example in a table has the result that it names", () => {
  const page = readFileSync(join(ROOT, PAGE), "utf8");
  const rows = [...page.matchAll(/^\| `(.+)` \| `(.+)` \| (matched|skipped|dead-lettered) \|$/gm)];
  expect(rows.length).toBeGreaterThan(20);
  for (const [row, source, value, result] of rows) {
    const verdict = compileFilter(source)(message({ value: Buffer.from(value) }), "orders");
    expect(verdict === true ? "matched" : verdict === false ? "skipped" : "dead-lettered", row).toBe(result);
  }
});

test("the command on sample values prints what the page shows", () => {
  const script = `sublet() { "$NODE" "$CLI" "$@"; }; ${codeBlock("--file -", PAGE)}`;
  const env = { ...process.env, NODE: process.execPath, CLI };
  expect(spawnSync("sh", ["-c", script], { env, encoding: "utf8" })).toMatchObject({
    status: 2,
    stdout: codeBlock("Tried on", PAGE),
  });
});
