import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { authShape, jwtShape, kafkaTlsShape, saslShape, tlsShape } from "../../src/config/access-schema.js";
import { loadConfig } from "../../src/config/load.js";
import { OVERRIDES } from "../../src/config/overrides.js";
import { queueShape } from "../../src/config/queue-schema.js";
import { kafkaShape, limitsShape, serverShape } from "../../src/config/schema.js";
import { LIMITS } from "../../src/rpc/limits.js";
import { runLeaseId } from "../../src/wire/run-ids.js";
import { AdminService, DispatchService } from "../../src/worker/index.js";
import { codeBlock } from "../support/readme.js";
import { scratchFile } from "../support/scratch.js";
import { ROOT } from "../support/toolchains.js";

const read = (page: string) => readFileSync(join(ROOT, page), "utf8");
const rows = (text: string) =>
  [...text.matchAll(/^\| `([\w.]+)` \|(.*)/gm)].map(([, key, rest]) => [
    key,
    ...rest.split("|").map((cell) => cell.trim()),
  ]);
const keys = (shape: object, prefix = "") => Object.keys(shape).map((key) => prefix + key);
const [, server, queues] = read("docs/configuration.md").split(/^## /m).map(rows);
const load = (settings: object) =>
  loadConfig({
    flags: { config: scratchFile("s.json", JSON.stringify(settings)), brokers: "a:1", topic: "q" },
    variables: {},
  });

test("the reference has every setting and flag, and no other", () => {
  const elsewhere = ["tls", "auth", "limits", "kafka", "queues", "kafka.tls", "kafka.sasl", "backoff"];
  const listed = (names: string[]) => names.filter((name) => !elsewhere.includes(name)).sort();
  expect(server.map(([key]) => key).sort()).toEqual(
    listed([...keys(serverShape), ...keys(limitsShape, "limits."), ...keys(kafkaShape, "kafka.")]),
  );
  expect(queues.map(([key]) => key).sort()).toEqual(
    listed([...keys(queueShape), "backoff.initial", "backoff.max", "backoff.multiplier"]),
  );
  for (const { flag, path } of OVERRIDES)
    expect([...server, ...queues].find(([key]) => key === path.join(".").replace("*.", ""))?.[1]).toBe(`\`--${flag}\``);
  const access = [
    ...keys(tlsShape, "tls."),
    ...keys(authShape, "auth."),
    ...keys(jwtShape, "auth.jwt."),
    ...keys(kafkaTlsShape, "kafka.tls."),
    ...keys(saslShape, "kafka.sasl."),
  ];
  for (const key of access) expect(read("docs/security.md")).toContain(`\`${key}`);
});

test("writing out a documented default changes nothing, and the examples load", () => {
  const defaults = [...server, ...queues.map(([key, ...rest]) => [`queues.q.${key}`, ...rest])].filter(
    ([, , usual]) => /^`[^`]+`$/.test(usual) && !usual.includes("NAME"),
  );
  expect(defaults.length).toBeGreaterThan(25);
  for (const [key, , usual] of defaults)
    expect(
      load(key.split(".").reduceRight<unknown>((inner, name) => ({ [name]: inner }), usual.slice(1, -1)) as object),
    ).toEqual(load({}));
  expect(
    loadConfig({
      flags: { config: scratchFile("s.yaml", codeBlock("ordering: key", "docs/configuration.md")) },
      variables: {},
    }).queues,
  ).toHaveLength(1);
  expect(
    load({ queues: { q: { filter: codeBlock("item.quantity", "docs/configuration.md") } } }).queues[0].policy.filter,
  ).toBeDefined();
});

test("the API page has every RPC and limit", () => {
  const page = read("docs/api.md");
  const calls = rows(page.split("| Route |")[0])
    .map(([name]) => name)
    .filter((name) => !name.endsWith("Service"));
  expect(calls.sort()).toEqual([...DispatchService.methods, ...AdminService.methods].map(({ name }) => name).sort());
  const { idleTimeoutMs, receiveWaitMs, seekOffsets, ...listed } = LIMITS;
  for (const [name, limit] of Object.entries(listed)) {
    const unit = ["KiB", "MiB", "GiB"].findLastIndex((_, index) => limit >= 1024 ** (index + 1));
    expect(page).toContain(
      /Bytes/.test(name)
        ? `${limit / 1024 ** (unit + 1)} ${["KiB", "MiB", "GiB"][unit]}`
        : limit.toLocaleString("en-US"),
    );
  }
});

test("the API page's way to make the ids of a run is the library's", () => {
  const leaseId = new Function(`${codeBlock("function leaseId", "docs/api.md")}; return leaseId`)();
  for (const offset of [0, 500, 2 ** 31, 2 ** 40 + 7])
    for (const count of [1, 20])
      expect(leaseId("a.b:t:3:z:9", offset, count)).toBe(runLeaseId("a.b:t:3:z:9", offset, count));
});

test("every link in the docs leads somewhere", () => {
  const pages = [
    "README.md",
    "SECURITY.md",
    "CONTRIBUTING.md",
    "examples/README.md",
    "clients/python/README.md",
    "clients/go/README.md",
    "test/conformance/README.md",
    ...readdirSync(join(ROOT, "docs"))
      .filter((name) => name.endsWith(".md"))
      .map((name) => `docs/${name}`),
  ];
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]+)/g)].map(([, target]) => join(dirname(page), target)),
  );
  expect(links.filter((link) => !existsSync(join(ROOT, link)))).toEqual([]);
});
