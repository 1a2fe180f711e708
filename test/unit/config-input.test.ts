// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the references of a configuration file
import { spawnSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { resolveTexts } from "../../src/config/queue-texts.js";
import { parseDuration, parseSize, parseWhole } from "../../src/config/units.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { loaded, refusalOf } from "../support/settings.js";

const SASL = "kafka.sasl: { mechanism: plain, username: u, password: p }";

describe("addresses", () => {
  test.each([
    ["PLAINTEXT://a:9092,plaintext://b:9092/", "a:9092,b:9092"],
    ["a, 10.0.0.1 [::1];::1", "a:9092,10.0.0.1:9092,[::1]:9092,[::1]:9092"],
    ["[::1]", "[::1]:9092"],
    ['["a:1", "[::1]:2"]', "a:1,[::1]:2"],
    ["[a:1, b:2]", "a:1,b:2"],
    ["kafka://a:1", "a:1"],
  ])("the brokers %s are %s", (written, clean) => {
    expect(loaded({ flags: { brokers: written } })).toEqual(loaded({ flags: { brokers: clean } }));
  });

  test.each(["SSL://a:1", "SASL_SSL://a:1", "sasl_ssl://a:1,b:2", "kafka+ssl://a:1"])("%s turns TLS on", (brokers) => {
    expect(loaded({ file: SASL, flags: { brokers } }).kafka.tls).toEqual({ verifyHostname: true });
    expect(refusalOf({ file: `${SASL}\nkafka.tls: false`, flags: { brokers } })).toMatch(
      /tls: is false, but .*needs TLS/,
    );
  });

  test("other addresses for a cluster that the file names with TLS keep it, unless they say otherwise", () => {
    const file = `kafka.brokers: SASL_SSL://a:1\n${SASL}`;
    expect(loaded({ file, flags: { brokers: "b:2" } }).kafka.tls).toBeDefined();
    expect(loaded({ file, variables: { SUBLET_BROKERS: "b:2" }, flags: { brokers: "c:3" } }).kafka.tls).toBeDefined();
    const both = { SUBLET_KAFKA_BROKERS: "SASL_SSL://a:1", SUBLET_BROKERS: "b:2" };
    expect(loaded({ file: SASL, variables: both }).kafka.tls).toBeDefined();
    expect(loaded({ file, flags: { brokers: "SASL_PLAINTEXT://b:2" } }).kafka.tls).toBeUndefined();
    expect(loaded({ file, variables: { SUBLET_BROKERS: "b:2", SUBLET_KAFKA_TLS: "false" } }).kafka.tls).toBeUndefined();
  });

  test.each([
    ["SASL_SSL://a:1", "needs a way to sign in"],
    ["SSL://a:1,PLAINTEXT://b:2", "mixes SSL:// and PLAINTEXT://"],
    ["INTERNAL://a:1", "does not say whether it has TLS"],
    ["https://a", "Kafka does not speak HTTP"],
    ["9092", "has no host"],
    [":9092", "has no host"],
    ["::1:9092", "needs brackets"],
    ["10.0.0.1.9092", "is not HOST:PORT"],
    ["a:99999", "is not HOST:PORT"],
    ["SASL_SSL://u:hunter2;b@a:1", "as a password or a connection string does"],
    ["Endpoint=sb://a/;SharedAccessKey=hunter2", "as a password or a connection string does"],
    ["false", "is not HOST:PORT"],
  ])("the brokers %s are refused", (brokers, why) => {
    expect(refusalOf({ flags: { brokers } })).toContain(why);
    expect(refusalOf({ flags: { brokers } })).not.toContain("hunter2");
  });

  test("PLAINTEXT:// does not go with TLS", () => {
    expect(refusalOf({ file: "kafka: { tls: true, brokers: PLAINTEXT://a:1 }" })).toContain("leave one of them out");
  });

  test.each([
    ["8080", "127.0.0.1", 8080],
    ['":8080"', "0.0.0.0", 8080],
    ['"*:8080"', "0.0.0.0", 8080],
    ["localhost", "localhost", 7468],
    ["http://127.0.0.1:8080/", "127.0.0.1", 8080],
  ])("listen: %s", (text, host, port) => {
    const file = `listen: ${text}\nallowAnonymous: true\nadvertise: me.example`;
    expect(loaded({ file, flags: { brokers: "a" } })).toMatchObject({
      listen: { host, port },
      advertise: { port: undefined },
    });
  });

  test.each([
    ['listen: ":8080"', "is open to the network"],
    ["listen: https://127.0.0.1:8080", "says https, which needs tls.cert"],
    ["advertise: auto", "is not HOST:PORT"],
    ["advertise: http://me.example", "add the port"],
    ["advertise: 8080", "has no host"],
    ['advertise: ":8080"', "is a wildcard"],
  ])("%s is refused", (file, why) => {
    expect(refusalOf({ file, flags: { brokers: "a" } })).toContain(why);
  });
});

describe("values", () => {
  test.each([
    ["PT30S", "30s"],
    ["pt1h30m", "90m"],
    ["P1DT0.5S", "86400500ms"],
    ["P2W", "14d"],
    ["1w", "7d"],
    ["2 weeks", "14d"],
    [".5s", "500ms"],
    ["30_000ms", "30s"],
    ["1M", "1m"],
    ["0.0", "0"],
  ])("the duration %s is %s", (written, clean) => {
    expect(parseDuration(written)).toBe(parseDuration(clean));
  });

  test.each(["P1M", "P1Y", "3 months", "1y"])("%s is refused as months or years", (text) => {
    expect(() => parseDuration(text)).toThrow("vary in length");
  });

  test.each(["P", "PT", "P1DT", "PT1.2.3S", "1constructor"])("%s is no duration", (text) => {
    expect(() => parseDuration(text)).toThrow("is not a duration");
  });

  test("sizes and whole numbers", () => {
    expect(["128M", "1G", "512k", "1.5 g", "1.28e+08"].map(parseSize)).toEqual([
      2 ** 27,
      2 ** 30,
      2 ** 19,
      1.5 * 2 ** 30,
      128e6,
    ]);
    expect(["7.0", "+7", "1e+06", "10_000", "007"].map(parseWhole)).toEqual([7, 7, 1e6, 1e4, 7]);
    expect(() => parseWhole("7.5")).toThrow("is not a whole number");
    expect(() => parseWhole("10.000")).toThrow("could be 10 or 10000");
    expect(() => parseWhole("1,000")).toThrow("has a comma");
  });

  test("a word that was meant as a switch does not become the dead-letter topic", () => {
    const flags = { brokers: "a", topic: "q" };
    for (const given of [
      ...["false", "No", "off", "none", "true", '"${UNSET:-false}"'].map((word) => ({
        file: `queues.q.deadLetterTopic: ${word}`,
        flags,
      })),
      { flags: { ...flags, "dead-letter-topic": "false" } },
      { flags, variables: { SUBLET_DEAD_LETTER_TOPIC: "false" } },
    ])
      expect(refusalOf(given)).toContain("Dead letters cannot be switched off");
    const [queue] = loaded({ file: 'queues.q.deadLetterTopic: "false"', flags }).queues;
    expect(queue.deadLetterTopic).toBe("false");
    // What the control topic holds is text.
    expect(resolveTexts("sublet", "q", { lease: "1s" }, queue).deadLetterTopic).toBe("false");
    expect(loaded({ file: "queues.q: { group: none, filter: false }\nkafka.instanceId: false", flags }).notes).toEqual([
      expect.stringContaining('group: "none" is no switch'),
      expect.stringContaining("every message is skipped"),
      expect.stringContaining("push each other out"),
    ]);
  });
});

describe("files", () => {
  const CLEAN = `kafka:
  brokers: [a:1, b:2]
queues:
  x-ray.scans:
    topics:
      - orders
    filter: 'key == "a\u00a0b"'
    backoff: { initial: 5s, max: 10m }
`;
  const dotted = CLEAN.replace("backoff: { initial: 5s, max: 10m }", "backoff.initial: 5s\n    backoff.max: 10m");
  const variables = { BROKERS: "a:1,b:2" };

  test.each<[string, string | Buffer]>([
    ["$schema and x- keys", `$schema: ./s.json\nx-note: \${UNSET}\n${CLEAN}    x-owner: me\n`],
    ["an anchor", `x-usual: &usual\n  backoff: { initial: 5s, max: 10m }\n${CLEAN.replace(/backoff.*/, "<<: *usual")}`],
    [
      "a dotted key over an anchor",
      `x-a: &a { backoff: { initial: 1s, max: 10m } }\n${CLEAN.replace(/backoff.*/, "backoff.initial: 5s\n    <<: *a")}`,
    ],
    [
      "the first of two anchors",
      `x-a: &a { backoff: { initial: 5s, max: 10m } }\nx-b: &b { backoff: { multiplier: 9 } }\n${CLEAN.replace(/backoff.*/, "<<: [*a, *b]")}`,
    ],
    ["--- around it", `---\n${CLEAN}---\n# the end\n---\n`],
    ["... at its end", `${CLEAN}...\n`],
    ["a variable in brackets", CLEAN.replace("a:1, b:2", "${BROKERS}")],
    ["dotted keys", dotted.replace("kafka:\n  brokers", "kafka.brokers")],
    ["a dotted queue", `${CLEAN.replace(", max: 10m", "")}queues.x-ray.scans.backoff.max: 10m`],
    ["a dotted key under queues", `${CLEAN.replace(", max: 10m", "")}  x-ray.scans.backoff.max: 10m`],
    ["a Latin-1 comment", Buffer.from(`# für später\n${CLEAN}`, "latin1")],
    [
      "a Latin-1 comment in UTF-8 with a mark",
      Buffer.concat([Buffer.from(`\ufeff${CLEAN}`), Buffer.from("# für", "latin1")]),
    ],
    ["no-break spaces", CLEAN.replaceAll(" ", "\u00a0").replace("key\u00a0==\u00a0", "key == ")],
    ["one no-break space", CLEAN.replace("brokers: ", "brokers:\u00a0")],
    ["a byte-order mark in the middle", CLEAN.replace("queues", "\ufeffqueues")],
  ])("with %s, a file means the same", (_, file) => {
    expect(loaded({ file, variables })).toEqual(loaded({ file: CLEAN }));
  });

  test("kafka.tls: true goes with its keys, and a queue with dots in its name can be null", () => {
    const file = "kafka.tls: ${UNSET:-true}\nkafka.tls.minVersion: TLSv1.3\nqueues: { orders.v1: null }";
    expect(loaded({ file, flags: { brokers: "a", topic: "orders.v1" } })).toMatchObject({
      kafka: { tls: { minVersion: "TLSv1.3" } },
      queues: [{ name: "orders.v1" }],
    });
  });

  test("the API takes no list in brackets, which a released replica could not read back", () => {
    expect(() => resolveTexts("sublet", "q", { topics: '["a"]' }, undefined)).toThrow("is not a topic name");
  });

  test("1,000 queues can share an anchor", () => {
    const queues = Array.from({ length: 1000 }, (_, index) => `  q${index}: { <<: *a, topics: t }`);
    const file = `x-a: &a { backoff: { max: 1m } }\nqueues:\n${queues.join("\n")}`;
    expect(loaded({ file, flags: { brokers: "a" } }).queues[999].policy.backoff.maxMs).toBe(60_000);
  });

  const doubling = Array.from({ length: 30 }, (_, at) => `x-${at + 1}: &a${at + 1} [${`*a${at},`.repeat(9)}]`);
  test.each<[string | Buffer, string]>([
    [`${CLEAN}---\nweight: 2`, ":9: --- starts a second document"],
    [`${CLEAN}    backoff.max: 1m`, ":9: queues.x-ray.scans.backoff.max: is also set at"],
    [`${CLEAN}kafka.sesionTimeout: 1s`, ':9: kafka.sesionTimeout: is not a setting. The nearest is "sessionTimeout"'],
    [`${CLEAN}queues.x-ray.scans.leas: 1s`, ':9: queues.x-ray.scans.leas: is not a setting. The nearest is "lease"'],
    [Buffer.from(`${CLEAN}    group: für`, "latin1"), ":9: the file is neither UTF-8 nor UTF-16"],
    ["x-a: &a !ENV TOKEN\nauth.peerSecret: *a", ":1: a secret that starts with !"],
    ["kafka: &a { tls: *a }", "more than 20 deep"],
    ["kafka: &a { <<: *a }", "more than 20 deep"],
    [`x-0: &a0 a\n${doubling.join("\n")}\nallowedHosts: *a30`, "with its aliases"],
    ["kafka: { tls: { minVersion: TLSv1.3 } }\nkafka.tls: false", ":2: kafka.tls: is also set at"],
    ["kafka.tls: false\nkafka.tls.minVersion: TLSv1.3", ":2: kafka.tls: is also set at"],
    ["kafka.sasl: { password:hunter2 }", "kafka.sasl.password:…: is not a setting"],
    ["bootstrap.servers=a:1", "give it with --kafka-config"],
  ])("a file is refused with its cause (%#)", (file, why) => {
    expect(refusalOf({ file })).toContain(why);
  });

  test("a path is looked for in the working folder, and then beside the file", () => {
    const cwd = scratchFolder();
    mkdirSync(join(cwd, "etc"));
    const write = (name: string, text: string) => writeFileSync(join(cwd, name), text);
    write("etc/sublet.yaml", "kafka: { config: client.properties, sasl: { tokenFile: token } }");
    write("etc/client.properties", "bootstrap.servers=a:1\nsecurity.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER");
    const check = () =>
      spawnSync(process.execPath, [CLI, "config", "check", "etc/sublet.yaml"], { cwd, encoding: "utf8" });
    expect(check().stderr).toContain("cannot read etc/token: there is no such file");
    write("etc/token", "a");
    expect(check().stdout).toContain("kafka.sasl.tokenFile: etc/token\n");
    write("token", "b");
    expect(check().stdout).toMatch(/tokenFile: token\n.*token in the working folder is used, and not etc\/token/s);
  });
});
