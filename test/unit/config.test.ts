import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { loadConfig } from "../../src/config/load.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";

const CLEAN = `maxBufferBytes: 128000000
kafka:
  brokers: [a:1, b:2]
queues:
  orders:
    topics: [orders]
    ordering: key
    lease: 30s
    maxLease: 90s
`;

const load = (content: string | Buffer, flags = {}, variables = {}) =>
  loadConfig({ flags: { config: scratchFile("sublet.yaml", content), ...flags }, variables });

test("--brokers and --topic are enough, and give the documented defaults", () => {
  expect(loadConfig({ flags: { brokers: "k:9092", topic: "orders" }, variables: {} })).toMatchObject({
    listen: { host: "127.0.0.1", port: 7468 },
    maxBufferBytes: 128 * 2 ** 20,
    shutdownGrace: 10_000,
    kafka: { sessionTimeout: 10_000 },
    queues: [
      {
        name: "orders",
        group: "sublet.orders",
        startFrom: "earliest",
        deadLetterTopic: "orders.dlq",
        policy: {
          ordering: "none",
          leaseMs: 30_000,
          maxLeaseMs: 43_200_000,
          maxAttempts: 5,
          backoff: { initialMs: 1000, maxMs: 300_000, multiplier: 2 },
        },
      },
    ],
  });
});

test("flags beat variables, which beat the file", () => {
  const config = load(
    `namespace: file\nweight: 2\n${CLEAN}`,
    { namespace: "flag" },
    { SUBLET_NAMESPACE: "variable", SUBLET_BROKERS: "[::1]:3" },
  );
  expect(config).toMatchObject({ namespace: "flag", weight: 2, kafka: { brokers: [{ host: "::1", port: 3 }] } });
});

test.each([
  ["a byte-order mark", `\ufeff${CLEAN}`],
  ["UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le")],
  ["UTF-16 with no mark, big end first", Buffer.from(CLEAN, "utf16le").swap16()],
  ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
  [
    "JSON with tabs",
    JSON.stringify(
      {
        maxBufferBytes: 128e6,
        kafka: { brokers: ["a:1", "b:2"] },
        queues: { orders: { topics: ["orders"], ordering: "key", lease: "30s", maxLease: "90s", group: null } },
      },
      null,
      "\t",
    ),
  ],
  [
    "other spellings",
    CLEAN.replace(": key", ": Key")
      .replace("30s", "30 s")
      .replace("90s", "1.5m")
      .replace("128000000", "128MB")
      .replace("[a:1, b:2]", "a:1, b:2"),
  ],
  ["keys left empty", `${CLEAN}    filter: ""\n    backoff:\n`],
])("a file with %s means the same", (_, content) => {
  expect(load(content)).toEqual(load(CLEAN));
});

test.each([
  ["    orderng: key", ':10: queues.orders.orderng: is not a setting. The nearest is "ordering"'],
  ["    backoff: { initial: 30 }", ':10: queues.orders.backoff.initial: "30" has no unit: write 30s for seconds'],
  ["    startFrom: 2030-01-31", '"2030-01-31" has no time zone'],
  ["    startFrom: 2030-02-30T00:00:00Z", "is not a time"],
  ["    maxAttempts: -1", "it must be from 0 to 1000000"],
  ["    onOffsetOutOfRange: skip", '"skip" is not one of earliest, latest, fail'],
  ["    topicPattern: x", "cannot be used together with topics"],
  ["    deadLetterTopic: orders", "its dead letters would come back"],
  ["    filter: vaule.x", ':10: queues.orders.filter: unknown name "vaule"'],
  ["    lease: 1s", ":10: Map keys must be unique"],
  ["  other: { topics: a, group: sublet.orders }", 'is also the group of queue "orders"'],
  ["  no good: { topics: a }", '"no good" is not a name'],
  ["  other: { topics: a, lease: 13h }", "is longer than maxLease (12h)"],
  ["listen: 0.0.0.0:7468", "--allow-anonymous"],
  ["advertise: 0.0.0.0:7468", 'advertise: "0.0.0.0:7468" is a wildcard'],
])("the line %j is refused, with its place and cause", (line, complaint) => {
  expect(() => load(`${CLEAN}${line}\n`)).toThrow(complaint);
});

test("a wrong flag or variable is named", () => {
  expect(() => load(CLEAN, { listen: "a:b" })).toThrow('--listen: listen: "a:b" is not HOST:PORT');
  expect(() => load(CLEAN, {}, { SUBLET_MAX_BUFFER_BYTES: "1.5x" })).toThrow(
    /^SUBLET_MAX_BUFFER_BYTES: .* is not a size/,
  );
  expect(() => loadConfig({ flags: { topic: "a" }, variables: {} })).toThrow(
    "kafka.brokers: is required (or give --brokers, or SUBLET_BROKERS)",
  );
});

test.each([
  [`${CLEAN}brokers: a:1`, ':10: brokers: belongs under "kafka"'],
  [`${CLEAN}ordering: key`, ':10: ordering: belongs under "queues.NAME"'],
  ['// mine\n{ "kafka": { "brokers": "a:1" } }', ":1: a comment starts with #"],
  ['{\n  // mine\n  "kafka": { "brokers": "a:1" }\n}', ":2: a comment starts with #"],
  ['{\n  "kafka": { "brokers": "a:1" } /* mine */\n}', ":2: a comment starts with #"],
  ['{\n  "kafka": { "brokers": "a:1" }, //mine\n  "weight": 1\n}', ":2: a comment starts with #"],
])("a setting in the wrong place, or another language's comment, is named: %j", (content, complaint) => {
  expect(() => load(content)).toThrow(complaint);
});

test("a wrong setting stops start-up with one line and no stack", () => {
  const file = scratchFile("sublet.yaml", CLEAN.replace("kafka", "kafak"));
  const { status, stderr } = spawnSync(process.execPath, [CLI, "serve", "--config", file, "--brokers", "a:1"], {
    encoding: "utf8",
  });
  expect([status, stderr]).toEqual([1, `sublet: ${file}:2: kafak: is not a setting. The nearest is "kafka"\n`]);
});

test("variables and files give secrets, and no complaint quotes one", () => {
  const secret = "hunter2: #{not yaml";
  const auth = (token: string) => `${CLEAN}auth:\n  tokens:\n    - ${token}\n`;
  const variable = `{ name: a, secret: "$\{TOKEN}", grants: "work:*" }`;
  expect(load(auth(variable), {}, { TOKEN: secret }).auth?.tokens).toEqual([{ name: "a", secret, grants: ["work:*"] }]);
  expect(
    load(auth(`{ name: a, secretFile: ${scratchFile("s", `${secret}\r\n`)}, grants: "work:*" }`)).auth?.tokens[0]
      .secret,
  ).toBe(secret);
  expect(() => load(auth(variable))).toThrow(":12: the variable TOKEN is not set");
  expect(() => load(auth('{ name: a, secret: long-enough, grants: "read:x" }'))).toThrow('"read:x" is not a grant');
  for (const token of [
    "{ name: a, secret: hunter2, grants: [view:x] }",
    '{ secret: "hunter2\\q" }',
    "secret: hunter2: x",
    "secret: *hunter2",
    "secret: |hunter2",
  ]) {
    expect(() => load(auth(token))).toThrow(/^(?!.*hunter2)/s);
  }
});
