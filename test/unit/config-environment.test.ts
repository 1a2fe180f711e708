// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the references of a configuration file
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { jsonSchema } from "../../src/config/json-schema.js";
import { SETTING_HELP } from "../../src/config/setting-help.js";
import { SETTINGS, settingAt, settingsBelow } from "../../src/config/setting-tree.js";
import { authority } from "../support/certificates.js";
import { codeBlocks } from "../support/readme.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { loaded, refusalOf } from "../support/settings.js";
import { ROOT } from "../support/toolchains.js";

const EVERY_SETTING = [[], ["auth", "tokens", 0], ["queues", "q"]].flatMap((around) =>
  settingsBelow(around.length === 0 ? SETTINGS : settingAt(around)).map(({ path, setting }) => ({
    path: [...around, ...path],
    setting,
  })),
);
const nameOf = (path: (string | number)[]) => `SUBLET_${path.join("_").replace(/[A-Z]/g, "_$&").toUpperCase()}`;

function variablesOf(tree: unknown, path: string[] = []): [string, string][] {
  const isLeaf = typeof tree !== "object" || (Array.isArray(tree) && typeof tree[0] !== "object");
  if (isLeaf) return [[nameOf(path), String(tree)]];
  return Object.entries(tree as object).flatMap(([key, inner]) => variablesOf(inner, [...path, key]));
}

async function fullSettings() {
  const { ca, issue } = await authority();
  const { cert, key } = await issue("server");
  return {
    listen: "0.0.0.0:3",
    allowedHosts: ["a", "b"],
    limits: { streamsPerConnection: 2 },
    tls: { cert, key: readFileSync(key, "utf8"), clientCa: ca },
    auth: {
      tokens: [
        { name: "one", secret: "hunter2-one", grants: ["work:a", "view:*"] },
        { name: "two", secretFile: scratchFile("s", "hunter2-two"), grants: ["admin:*"] },
      ],
      jwt: { issuer: "i", audience: "a", secret: "hunter2".repeat(5) },
      peerSecret: "hunter2-peers",
    },
    kafka: {
      brokers: ["a:1", "b:2"],
      tls: { ca: readFileSync(ca, "utf8"), cert, key, keyPassword: "hunter2", minVersion: "TLSv1.3" },
      sasl: {
        mechanism: "oauthbearer",
        username: "u",
        password: "hunter2",
        tokenUrl: "https://id.example/t?k=hunter2",
        extensions: "a=b,c=d",
      },
    },
    queues: {
      a: { topics: ["t", "u"], maxLease: "1h", lease: "1m", backoff: { max: "1m" } },
      b_c: { topicPattern: "^x" },
    },
  };
}

test("variables alone give what a file does", async () => {
  const settings = await fullSettings();
  expect(loaded({ variables: Object.fromEntries(variablesOf(settings)) })).toEqual(
    loaded({ file: JSON.stringify(settings) }),
  );
});

test("every setting has a variable that is read", () => {
  const values = EVERY_SETTING.filter(({ setting }) => setting.kind === "value");
  expect(values.length).toBeGreaterThan(70);
  const base = { SUBLET_KAFKA_BROKERS: "a", SUBLET_QUEUES_Q_TOPICS: "t" };
  // Any setting either refuses a control character or holds it.
  const isRead = ({ path }: (typeof values)[0]) => {
    const given = { variables: { ...base, [nameOf(path)]: "\x01" } };
    if (refusalOf(given) === "nothing was refused") return JSON.stringify(loaded(given)).includes("\\u0001");
    return !refusalOf(given).includes("is ignored");
  };
  expect(values.filter((value) => !isRead(value)).map(({ path }) => path.join("."))).toEqual([]);
  expect(isRead({ ...values[0], path: ["kafka", "absent"] })).toBe(false);
});

test("queue settings come from flags, from variables for one queue, and from those for all of --topic, in that order", () => {
  const variables = {
    SUBLET_TOPIC: "my.jobs,myMail",
    SUBLET_MAX_ATTEMPTS: "2",
    SUBLET_QUEUES_MY_JOBS_MAX_ATTEMPTS: "3",
    SUBLET_OUTAGE_BRAKE: "off",
  };
  const attempts = (flags: object, more = {}) =>
    loaded({ flags: { brokers: "a", ...flags }, variables: { ...variables, ...more } }).queues.map(({ policy }) => [
      policy.maxAttempts,
      policy.outageBrake,
    ]);
  expect(attempts({})).toEqual([
    [3, false],
    [2, false],
  ]);
  expect(attempts({}, { SUBLET_QUEUES_MY_MAIL_MAX_ATTEMPTS: "4" })[1]).toEqual([4, false]);
  expect(attempts({ "max-attempts": "9" })).toEqual([
    [9, false],
    [9, false],
  ]);
});

test("a queue whose name a variable cannot spell gets it from NAME", () => {
  const variables = { SUBLET_BROKERS: "a", SUBLET_QUEUES_X_NAME: "Billing.eu-1", SUBLET_QUEUES_X_TOPICS: "t" };
  expect(loaded({ variables })).toMatchObject({ queues: [{ name: "Billing.eu-1" }], notes: [] });
  expect(refusalOf({ flags: { topic: "a.b,a-b" }, variables: { SUBLET_QUEUES_A_B_LEASE: "1s" } })).toContain(
    'could be for the queue "a.b" or "a-b"',
  );
});

test("variables complete the file, and take the place of another way to say the same", () => {
  const file = `kafka: { brokers: a, tls: { minVersion: TLSv1.3 }, sasl: { mechanism: plain, username: u, passwordFile: /absent } }
auth: { tokens: [{ name: a, grants: "view:*" }] }`;
  const variables = {
    SUBLET_KAFKA_TLS: "true",
    SUBLET_KAFKA_SASL_PASSWORD_AS_IS: "$UPER_MAN",
    SUBLET_AUTH_TOKENS_0_SECRET: "the-first",
    SUBLET_AUTH_TOKENS_7_NAME: "b",
    SUBLET_AUTH_TOKENS_7_SECRET: "the-second",
    SUBLET_AUTH_TOKENS_7_GRANTS: "work:*",
  };
  expect(loaded({ file, variables })).toMatchObject({
    kafka: { tls: { minVersion: "TLSv1.3" }, sasl: { password: "$UPER_MAN" } },
    auth: {
      tokens: [
        { name: "a", secret: "the-first" },
        { name: "b", secret: "the-second" },
      ],
    },
  });
});

test("a variable that the file refers to is left to the file", () => {
  const file = 'kafka.brokers: "${SUBLET_KAFKA_BROKERS}:1"\nqueues.a: { topics: t, filter: "${SUBLET_FILTER}" }';
  expect(
    loaded({ file, flags: { topic: "b" }, variables: { SUBLET_KAFKA_BROKERS: "k", SUBLET_FILTER: "key == 'a'" } }),
  ).toMatchObject({
    kafka: { brokers: [{ host: "k", port: 1 }] },
    queues: [{ filterSource: "key == 'a'" }, { filterSource: "" }],
  });
  expect(
    loaded({ file: 'namespace: "${SUBLET_NAMESPACE}-x"', variables: { SUBLET_BROKERS: "a", SUBLET_NAMESPACE: "n" } })
      .namespace,
  ).toBe("n");
});

test("a variable in a default that is not needed is left to the file too", () => {
  const file = 'kafka.sasl: { mechanism: plain, username: u, password: "${OWN:-${SUBLET_KAFKA_SASL_PASSWORD}}" }';
  const variables = { SUBLET_BROKERS: "a", OWN: "own", SUBLET_KAFKA_SASL_PASSWORD: "other" };
  expect(loaded({ file, variables }).kafka.sasl?.password).toBe("own");
});

test.each([
  ["SUBLET_TLS", "SUBLET_KAFKA_TLS"],
  ["SUBLET_SASL_PASSWORD", "SUBLET_KAFKA_SASL_PASSWORD"],
  ["SUBLET_CLIENT_CA", "SUBLET_TLS_CLIENT_CA"],
  ["SUBLET_AUTH_TOKENS", "SUBLET_AUTH_TOKENS_0_SECRET"],
  ["SUBLET_SECURITY_PROTOCOL", "SASL_SSL://"],
])("%s gets a warning that points to %s", (name, advice) => {
  expect(loaded({ variables: { SUBLET_BROKERS: "a", [name]: "1" } }).notes).toEqual([expect.stringContaining(advice)]);
});

test.each(["SUBLET_KAFKA_TLS", "SUBLET_TLS_CLIENT_CA", "SUBLET_KAFKA_CONFIG", "SUBLET_KAFKA_SASL_MECHANISM"])(
  "an empty %s is refused",
  (name) => {
    expect(refusalOf({ variables: { SUBLET_BROKERS: "a", [name]: "" } })).toContain(`${name} is empty`);
  },
);

test("slips get a warning, and other programs' variables do not", () => {
  const others = [
    "SUBLET_PORT",
    "SUBLET_KAFKA_PORT_9092_TCP_ADDR",
    "SUBLET_KAFKA_SERVICE_HOST",
    "SUBLET_TOKEN",
    "SUBLET_SERVER",
    "SUBLET_CA",
    "SUBLET_CACHE_DIR",
  ];
  const slips = ["SUBLET_BROKER", "SUBLET_KAFKA_SASL_USER", "SUBLET_MAX_ATTEMPTS", "SUBLET_QUEUES_A_LEAS"];
  const variables = Object.fromEntries([...others, ...slips].map((name) => [name, "1"]));
  expect(loaded({ flags: { brokers: "a" }, variables }).notes).toEqual([
    "SUBLET_BROKER is ignored: the nearest variable is SUBLET_BROKERS",
    expect.stringMatching(/^SUBLET_KAFKA_SASL_USER is ignored: the nearest variable is SUBLET_KAFKA_SASL_/),
    "SUBLET_MAX_ATTEMPTS applies to the queues made by --topic, and there is none",
    "SUBLET_QUEUES_A_LEAS is ignored: the nearest variable is SUBLET_QUEUES_A_LEASE",
  ]);
  expect(refusalOf({ variables })).toMatch(/kafka.brokers: is required.*\nSUBLET_BROKER is ignored/);
});

test("config check shows Kafka's security and every other setting, and no secret", async () => {
  const file = scratchFile("sublet.json", JSON.stringify(await fullSettings()));
  const check = (...flags: string[]) =>
    spawnSync(process.execPath, [CLI, "config", "check", file, ...flags], { encoding: "utf8" }).stdout;
  const [text, json] = [check(), check("--json")];
  for (const line of [
    "Kafka, over SASL_SSL:",
    "  kafka.tls: true",
    "  kafka.sasl.password: (hidden)",
    "  auth.tokens.1.grants: admin:*",
    "  limits.bodyTimeout: 30s",
    "  kafka.sasl.extensions: a=b,c=d",
  ])
    expect(text.split("\n")).toContain(line);
  expect(JSON.parse(json)).toMatchObject({
    kafkaProtocol: "SASL_SSL",
    settings: { "kafka.tls.minVersion": "TLSv1.3" },
  });
  expect(text + json).not.toMatch(/hunter2|BEGIN/);
});

test("the JSON Schema is up to date, explains every key, takes what loads and refuses a wrong key", async () => {
  expect(JSON.parse(readFileSync(join(ROOT, "docs/sublet.schema.json"), "utf8"))).toEqual(jsonSchema());
  const keys = EVERY_SETTING.map(({ path }) => path.filter((key) => key !== 0 && key !== "q").join("."));
  expect(Object.keys(SETTING_HELP).sort()).toEqual(keys.sort());
  const accepts = new Ajv({ allowUnionTypes: true, allowMatchingProperties: true }).compile(jsonSchema());
  const examples = ["configuration", "security", "connecting"].flatMap((page) => codeBlocks("yaml", `docs/${page}.md`));
  const ordinary =
    "$schema: s\nx-a: &a { ordering: KEY }\nlisten: 8080\nkafka.tls: true\nqueues.b.topics: t\nqueues: { a: { <<: *a, backoff.max: 1m, maxAttempts: '${N}', group: } }";
  for (const settings of [await fullSettings(), ...[...examples, ordinary].map((text) => parse(text))])
    expect(accepts(settings) || accepts.errors).toBe(true);
  for (const wrong of [
    "kafak: {}",
    "queues: { a: { leas: 1s } }",
    "queues: { a.b: { leas: 1s } }",
    "queues: { a: { lease: 30 } }",
    "logLevel: loud",
  ])
    expect(accepts(parse(wrong)), wrong).toBe(false);
});
