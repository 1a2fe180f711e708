import { beforeAll, describe, expect, test } from "vitest";
import { authority } from "../support/certificates.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { scratchFile } from "../support/scratch.js";
import { run } from "../support/toolchains.js";

// `sublet config check` reads settings as `serve` does, and connects to nothing.

/** A value for each flag that is not its default. A flag that a release has and this lacks fails a test. */
const FLAG_VALUES: Record<string, string> = {
  topic: "orders",
  brokers: "127.0.0.1:1,127.0.0.1:2",
  listen: "0.0.0.0:3",
  advertise: "127.0.0.1:4",
  weight: "3",
  "allow-anonymous": "true",
  namespace: "other",
  "max-buffer-bytes": "64MB",
  "session-timeout": "1m",
  "shutdown-grace": "1500ms",
  "log-level": "debug",
  group: "billing",
  ordering: "partition",
  "start-from": "2030-01-31T08:00:00Z",
  lease: "2h",
};

/** Files that have every key between them. There are several because some keys exclude others. */
async function sampleFiles() {
  const { ca, issue } = await authority();
  const pair = await issue("server");
  const [secretFile, peerSecretFile] = ["s", "p"].map((letter) => scratchFile("secret", letter.repeat(32)));
  const [url, brokers] = ["http://127.0.0.1:1/", ["127.0.0.1:1"]];
  const claims = { issuer: "issuer", audience: "sublet" };
  const full = {
    listen: "127.0.0.1:3",
    advertise: "127.0.0.1:4",
    weight: 1000,
    allowAnonymous: true,
    maxBufferBytes: "64GiB",
    namespace: "other",
    shutdownGrace: "1h",
    logLevel: "silent",
    allowedHosts: ["localhost"],
    limits: { connections: 1, streams: 1, streamsPerConnection: 2, headersTimeout: "100ms", bodyTimeout: "1h" },
    tls: { ...pair, clientCa: ca, peerCa: ca },
    auth: {
      tokens: [
        { name: "inline", secret: "12345678", grants: ["work:orders", "view:*", "admin:a.*", "publish:emails"] },
        { name: "filed", secretFile, grants: "view:*" },
      ],
      jwt: { ...claims, jwksUrl: url, grantsClaim: "roles" },
      peerSecret: "87654321",
    },
    kafka: {
      brokers,
      sessionTimeout: "1s",
      requestTimeout: "500ms",
      compression: "lz4",
      tls: { ca, ...pair },
      sasl: { mechanism: "oauthbearer", username: "u", password: "p", tokenUrl: url, scope: "kafka" },
    },
    queues: {
      plain: { topics: ["plain"] },
      matched: { topicPattern: "^orders\\..*", startFrom: "fail", onOffsetOutOfRange: "latest" },
      tuned: {
        topics: "a,b",
        partitions: [0, 2],
        group: "billing",
        startFrom: "latest",
        onOffsetOutOfRange: "fail",
        ordering: "key",
        lease: "100ms",
        maxLease: "7d",
        maxAttempts: 0,
        backoff: { initial: "5s", max: "30d", multiplier: 1.5 },
        deadLetterTopic: "failed",
        outageBrake: false,
        rateLimit: 0.5,
        maxInFlight: 7,
        filter: 'headers["region"] == "eu" && value.items.exists(item, item.quantity > 5)',
      },
    },
  };
  return [
    full,
    { kafka: { brokers } },
    {
      auth: { jwt: { ...claims, secret: "j".repeat(32) }, peerSecretFile },
      kafka: { brokers, compression: "gzip", tls: true, sasl: { mechanism: "oauthbearer", token: "t" } },
    },
    {
      auth: { jwt: { ...claims, secretFile } },
      kafka: { brokers, compression: "snappy", sasl: { mechanism: "oauthbearer", tokenFile: secretFile } },
    },
    ...["plain", "scram-sha-256", "scram-sha-512"].map((mechanism) => ({
      kafka: { brokers, sasl: { mechanism, username: "u", passwordFile: secretFile } },
    })),
  ];
}

interface Schema {
  def: { shape?: Record<string, Schema> } & Partial<
    Record<"innerType" | "in" | "out" | "element" | "valueType", Schema>
  >;
}

/** Every key of a zod schema, such as "queues.*.backoff.max". */
function keysOf({ def }: Schema, path: string[] = []): string[][] {
  return [
    ...Object.entries(def.shape ?? {}).flatMap(([key, inner]) => [[...path, key], ...keysOf(inner, [...path, key])]),
    ...[def.innerType, def.in, def.out].flatMap((inner) => (inner ? keysOf(inner, path) : [])),
    ...[def.element, def.valueType].flatMap((inner) => (inner ? keysOf(inner, [...path, "*"]) : [])),
  ];
}

function has(tree: unknown, [key, ...rest]: string[]): boolean {
  if (key === undefined) return true;
  if (typeof tree !== "object" || tree === null) return false;
  return Object.entries(tree).some(([name, inner]) => (key === "*" || key === name) && has(inner, rest));
}

async function check({ cli }: Build, args: string[], variables = {}) {
  const env = { ...process.env, ...variables };
  return JSON.parse((await run(process.execPath, [cli, "config", "check", "--json", ...args], { env })).stdout);
}

describe.each(RELEASES)("the settings of $version", (named) => {
  let release: Build;
  let table: typeof import("../../src/config/overrides.js");
  beforeAll(async () => {
    release = await built(named);
    table = await release.module("src/config/overrides.js");
  });

  async function expectSameMeaning(args: string[], variables = {}) {
    const [old, now] = await Promise.all([release, CURRENT].map((build) => check(build, args, variables)));
    expect(now).toMatchObject(old);
    return now;
  }

  test("every key of the file is accepted, and what `config check` shows is unchanged, defaults included", async () => {
    const files = await sampleFiles();
    const keys = keysOf((await release.module("src/config/schema.js")).configSchema);
    expect(keys).toContainEqual(["queues", "*", "backoff", "max"]);
    expect(keys).toContainEqual(["auth", "tokens", "*", "secretFile"]);
    expect(keys.filter((key) => !files.some((file) => has(file, key)))).toEqual([]);
    for (const file of files) await expectSameMeaning([scratchFile("sublet.json", JSON.stringify(file))]);
  });

  test("every flag and variable is accepted, and flags still beat variables, which beat the file", async () => {
    const all = [{ flag: "topic", argument: "name" }, ...table.OVERRIDES];
    expect(all.filter(({ flag }) => !(flag in FLAG_VALUES))).toEqual([]);
    const flags = all.flatMap(({ flag, argument }) => (argument ? [`--${flag}`, FLAG_VALUES[flag]] : [`--${flag}`]));
    const variables = Object.fromEntries(all.map(({ flag }) => [table.variableOf(flag), FLAG_VALUES[flag]]));
    expect(await expectSameMeaning([], variables)).toEqual(await expectSameMeaning(flags));

    const file = scratchFile("sublet.yaml", `namespace: file\nmaxBufferBytes: 1MiB\nkafka:\n  brokers: \${BROKER}`);
    const layered = { BROKER: "127.0.0.1:5", SUBLET_NAMESPACE: "variable", SUBLET_MAX_BUFFER_BYTES: "2MiB" };
    const expected = { brokers: "127.0.0.1:5", maxBufferBytes: 2 ** 21, namespace: "flag" };
    expect(await expectSameMeaning(["--namespace", "flag", "--config", file], layered)).toMatchObject(expected);
    expect(await expectSameMeaning(["--namespace", "flag"], { ...layered, SUBLET_CONFIG: file })).toMatchObject(
      expected,
    );
  });

  // An unknown variable is ignored, so being accepted does not show that one is read. Refusing a bad value does.
  test("every variable is still read", async () => {
    const names = ["topic", ...table.OVERRIDES.map(({ flag }) => flag)].map(table.variableOf);
    expect(names).toContain("SUBLET_WEIGHT");
    for (const name of names) {
      const variables = { SUBLET_BROKERS: "127.0.0.1:1", SUBLET_TOPIC: "orders", [name]: "\x01" };
      await expect(check(CURRENT, [], variables), name).rejects.toMatchObject({
        code: 1,
        stderr: expect.stringContaining(name),
      });
    }
  });
});
