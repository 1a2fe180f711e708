import { execSync } from "node:child_process";
import { copyFileSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { authShape, jwtShape, tlsShape } from "../../src/config/access-schema.js";
import { kafkaShape } from "../../src/config/kafka-schema.js";
import { kafkaTlsShape } from "../../src/config/kafka-tls-schema.js";
import { loadConfig, loadWithNotes } from "../../src/config/load.js";
import { OVERRIDES } from "../../src/config/overrides.js";
import { queueShape } from "../../src/config/queue-schema.js";
import { saslShape } from "../../src/config/sasl-schema.js";
import { limitsShape, serverShape } from "../../src/config/schema.js";
import { LIMITS } from "../../src/rpc/limits.js";
import { runLeaseId } from "../../src/wire/run-ids.js";
import { AdminService, DispatchService } from "../../src/worker/index.js";
import { authority } from "../support/certificates.js";
import { codeBlock, codeBlocks } from "../support/readme.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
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
  const examples = codeBlocks("yaml", "docs/configuration.md").map((text) => scratchFile("s.yaml", text));
  expect(examples.map((config) => loadConfig({ flags: { config }, variables: {} }).queues.length)).toEqual([1, 2]);
  const command = codeBlock("SUBLET_BROKERS=", "docs/configuration.md").replace(
    "sublet serve",
    '"$NODE" "$CLI" config check',
  );
  const shown = execSync(command, { encoding: "utf8", env: { NODE: process.execPath, CLI } });
  expect(shown).toMatch(/over SASL_SSL.*maxAttempts: 10/s);
});

test("each recipe for a managed service loads, with TLS and with nothing ignored", async () => {
  const { ca, issue } = await authority();
  const { cert, key } = await issue("service");
  const recipes = codeBlocks("properties", "docs/connecting.md");
  expect(recipes.length).toBeGreaterThan(7);
  for (const recipe of recipes) {
    const path = scratchFile("client.properties", recipe.replace("YOUR_PORT", "1"));
    for (const [name, source] of Object.entries({ "ca.pem": ca, "service.cert": cert, "service.key": key }))
      copyFileSync(source, join(dirname(path), name));
    const { config, notes } = loadWithNotes({ flags: { "kafka-config": path }, variables: {} });
    expect([notes, config.kafka.tls?.verifyHostname]).toEqual([[], true]);
    expect(config.kafka.sasl ?? config.kafka.tls?.key).toBeDefined();
  }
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
  const anchorsOf = (page: string) =>
    [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].flatMap(([link, file, anchor]) => {
      const target = file === "" ? page : join(dirname(page), file);
      const isSound = existsSync(join(ROOT, target)) && (anchor === undefined || anchorsOf(target).includes(anchor));
      return isSound ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});
