import fc from "fast-check";
import { expect, test } from "vitest";
import { jsonReport, textReport } from "../../src/cli/doctor/report.js";
import { loadConfig } from "../../src/config/load.js";
import { shellWord } from "../../src/core/shell-word.js";
import { type Facts, type TopicFacts, Unknown } from "../../src/doctor/facts.js";
import { findingsOf } from "../../src/doctor/finding.js";
import { judgeAcls } from "../../src/doctor/judging/acls.js";
import { judgeOwnTopics } from "../../src/doctor/judging/own-topics.js";
import { judgeReplication } from "../../src/doctor/judging/replication.js";
import { judgeRetention, longestWaitMs } from "../../src/doctor/judging/retention.js";
import { judgeSettings } from "../../src/doctor/judging/settings.js";
import { KafkaTools } from "../../src/doctor/kafka-tools.js";
import { faultsOf, settingsFile, uncheckedOf } from "../support/doctor.js";
import { run } from "../support/toolchains.js";
import { range } from "../support/until.js";

const tools = new KafkaTools("k:1", false, "u");
const ALL = { Read: true, Write: true, Create: true, DescribeConfigs: true, AlterConfigs: false };
const SOUND = {
  "cleanup.policy": "delete",
  "max.message.bytes": "1000000",
  "min.insync.replicas": "2",
  "retention.bytes": "-1",
  "retention.ms": "86400000",
  "unclean.leader.election.enable": "false",
};
const partition = (replicaCount = 3, inSyncCount = replicaCount, brokerId = 1) => ({
  brokerId,
  epoch: 0,
  replicaCount,
  inSyncCount,
});
const topic = (name: string, settings: object = {}, partitions = [partition()]): TopicFacts => ({
  name,
  presence: "present",
  partitions,
  may: ALL,
  settings: { ...SOUND, ...settings },
});
const absent = (name: string): TopicFacts => ({
  ...topic(name, {}, []),
  presence: "absent",
  settings: new Unknown("absent"),
});
const queueWith = (queue: object) =>
  loadConfig({
    flags: { config: settingsFile({ queues: { q: { topics: "t", ...queue } } }), brokers: "k:1" },
    variables: {},
  }).queues[0];

/** A sound cluster of three brokers, but for what is given. */
function cluster({
  source = topic("t"),
  deadLetters = absent("q.dlq"),
  queue = {},
  ...rest
}: Partial<Facts> & { source?: TopicFacts; deadLetters?: TopicFacts; queue?: object } = {}): Facts {
  const group = { mayRead: true, mayDescribe: true, users: "none" } as const;
  return {
    namespace: "sublet",
    wantedCopies: undefined,
    sessionTimeoutMs: 10_000,
    brokerCount: 3,
    brokerSettings: {
      "offset.metadata.max.bytes": "4096",
      "offsets.topic.replication.factor": "3",
      "transaction.state.log.min.isr": "2",
      "transaction.state.log.replication.factor": "3",
    },
    topicNames: ["t"],
    lacksTopicIds: false,
    queues: [
      {
        settings: queueWith(queue),
        sources: [source],
        deadLetters,
        redrives: absent("_sublet.redrive.q"),
        group,
        commits: { topics: new Set<string>(), reliesOn: [] },
      },
    ],
    control: absent("_sublet.control"),
    state: absent("_sublet.state"),
    published: [],
    transactionalIds: { mayWrite: true, mayDescribe: true },
    transactionTopic: undefined,
    sessionTimeout: "accepted",
    trials: [],
    hasOffsetsTopic: false,
    ...rest,
  };
}

const judge = (facts: Facts) =>
  [judgeSettings, judgeReplication, judgeRetention, judgeOwnTopics].flatMap((each) => [...each(facts, tools)]);
const keeping = { "retention.ms": "-1", "max.message.bytes": "2000000" };
const uncopied = { ...absent("_sublet.state"), may: { ...ALL, Create: false } };

test.each<[string, Parameters<typeof cluster>[0], RegExp[]]>([
  ["a sound cluster", { deadLetters: topic("q.dlq", keeping) }, []],
  [
    "no leader",
    { source: topic("t", {}, [partition(), partition(3, 0, -1)]) },
    [/^problem .* partition 1 .* no leader/],
  ],
  [
    "no leader where the queue does not read",
    { source: topic("t", {}, [partition(), partition(3, 0, -1)]), queue: { partitions: [0] } },
    [],
  ],
  ["a copy that is behind", { source: topic("t", {}, [partition(3, 2)]) }, [/^warning .* not in sync/]],
  ["a source that takes no writes", { source: topic("t", {}, [partition(3, 1)]) }, [/^warning .* refuses writes/]],
  [
    "dead letters that cannot be written",
    { deadLetters: topic("q.dlq", keeping, [partition(3, 1)]) },
    [/^problem .* refuses writes/],
  ],
  [
    "one copy among three brokers",
    { source: topic("t", { "min.insync.replicas": "1" }, [partition(1)]) },
    [/^warning .* has one copy/],
  ],
  [
    "fewer copies than the source",
    { deadLetters: topic("q.dlq", { ...keeping, "min.insync.replicas": "1" }, [partition(2)]) },
    [/2, not 3/],
  ],
  [
    "no copy to spare",
    { source: topic("t", { "min.insync.replicas": "3" }) },
    [/needs every copy.*min.insync.replicas=2$/],
  ],
  [
    "writes that one broker confirms",
    { source: topic("t", { "min.insync.replicas": "1" }) },
    [/only one broker.*min.insync.replicas=2$/],
  ],
  ["unclean elections", { source: topic("t", { "unclean.leader.election.enable": "true" }) }, [/enable=false$/]],
  ["an old message format", { source: topic("t", { "message.format.version": "0.10.2-IV0" }) }, [/^problem versions/]],
  [
    "a default that Kafka cannot place",
    { trials: [{ copies: undefined, outcome: { refusal: "only 3" } }] },
    [/^problem .* only 3/],
  ],
  ["a wait beyond retention, with copies", { queue: { delay: "2d" } }, [/^warning .* keeps 1d, needs 2d/]],
  [
    "a wait beyond retention, with no copies",
    { queue: { delay: "2d" }, state: uncopied },
    [/^problem .* may not copy/],
  ],
  [
    "a wait beyond half of it, with no copies",
    { queue: { lease: "3h" }, state: uncopied },
    [/^warning .* may not copy/],
  ],
  ["a wait on a topic that keeps for ever", { queue: { delay: "2d" }, source: topic("t", keeping) }, []],
  [
    "a control topic that Sublet may not mend",
    { control: topic("_sublet.control", { "cleanup.policy": "compact,delete" }) },
    [/^problem .*cleanup.policy=compact$/],
  ],
  [
    "compacted dead letters",
    { deadLetters: topic("q.dlq", { ...keeping, "cleanup.policy": "compact" }) },
    [/^problem .*cleanup.policy=delete$/],
  ],
  [
    "internal topics that want more brokers",
    { brokerCount: 1 },
    [
      /^problem .*KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR/,
      /^warning .* transaction topic.* transaction.state.log.replication.factor=1 and transaction.state.log.min.isr=1 .* Docker\), and/,
    ],
  ],
  [
    "internal topics that are there",
    { brokerCount: 1, hasOffsetsTopic: true, transactionTopic: topic("__transaction_state") },
    [],
  ],
  [
    "a transaction topic that would need more copies than it gets",
    { brokerSettings: { "transaction.state.log.replication.factor": "1", "transaction.state.log.min.isr": "2" } },
    [/^warning .* atomic publishing .*replication.factor=1 and transaction.state.log.min.isr=1 on every broker/],
  ],
  [
    "a transaction topic that was made that way",
    { transactionTopic: topic("__transaction_state", {}, [partition(1)]) },
    [/^warning .* atomic publishing .* --topic __transaction_state --add-config min.insync.replicas=1$/],
  ],
  [
    "publishing to reserved names",
    { published: [absent("_sublet.control"), topic("__x"), topic("q.dlq")] },
    [/^warning settings \| _sublet.control .* Publish refuses/, /^warning settings \| __x .* Publish refuses/],
  ],
  ["no room for a checkpoint", { brokerSettings: { "offset.metadata.max.bytes": "100" } }, [/^problem .* no room/]],
  ["little room for one", { brokerSettings: { "offset.metadata.max.bytes": "1000" } }, [/^warning .* less room/]],
])("%s", (_, changes, expected) => {
  expect(faultsOf(judge(cluster(changes)))).toEqual(expected.map((pattern) => expect.stringMatching(pattern)));
});

test("a setting that the broker leaves out is unchecked", () => {
  expect(uncheckedOf(judge(cluster()))).toEqual([]);
  const findings = judge(cluster({ source: { ...topic("t"), settings: {} }, deadLetters: topic("q.dlq", keeping) }));
  expect(findings.filter(({ check }) => check === "retention").map(({ status }) => status)).toEqual([
    "unchecked",
    "unchecked",
  ]);
  expect(uncheckedOf(findings)[0]).toContain("does not give min.insync.replicas");
});

test("no permission is called ok on a topic that Publish refuses", () => {
  const findings = [...judgeAcls(cluster({ published: [topic("_sublet.control")] }), tools, false)];
  expect(findings.filter(({ message }) => message.includes("published to"))).toEqual([]);
});

test("under IAM, the cure names actions and has no command", () => {
  const source = { ...topic("t"), may: { ...ALL, Read: false } };
  expect(faultsOf(judgeAcls(cluster({ source }), tools, true))).toEqual([
    expect.stringMatching(/kafka-cluster:ReadData on it in the IAM policy.$/),
  ]);
});

test("the longest wait is the sum of the delay, every lease and every backoff", () => {
  const { policy } = queueWith({});
  const ms = fc.nat(1e7);
  fc.assert(
    fc.property(
      ms,
      ms,
      ms,
      ms,
      fc.integer({ min: 10, max: 1000 }),
      fc.integer({ min: 1, max: 200 }),
      (delayMs, leaseMs, initialMs, more, tenths, maxAttempts) => {
        const backoff = { initialMs, maxMs: initialMs + more, multiplier: tenths / 10 };
        const waits = range(maxAttempts - 1).map(
          (index) => initialMs && Math.min(backoff.maxMs, initialMs * backoff.multiplier ** index),
        );
        const expected = waits.reduce((sum, wait) => sum + wait, delayMs + maxAttempts * leaseMs);
        expect(longestWaitMs({ ...policy, delayMs, leaseMs, maxAttempts, backoff })).toBeCloseTo(expected, 0);
      },
    ),
  );
});

test("any text is one printable word, which a shell reads back unchanged", async () => {
  const texts = [
    "",
    "a b",
    "it's",
    "$(echo x)",
    "`x`",
    "a\\",
    "*",
    "~",
    "!1",
    "#",
    "=ls",
    "\n1",
    "\u001b[2J",
    "é'\\\u202e",
    ...fc.sample(fc.string({ unit: "binary" }), 200),
  ].filter((text) => !text.includes("\0"));
  const words = texts.map(shellWord).join(" ");
  expect(words).toMatch(/^[ -~]*$/);
  const { stdout } = await run("bash", ["-c", `printf '%s\\0' ${words}`]);
  expect(stdout.split("\0").slice(0, -1)).toEqual(texts);
});

test("a broker's words cannot drive the terminal, in text or in JSON", () => {
  const detail = "\u001b[2J\n  ok  fine\u009b\u202e";
  const findings = [findingsOf("reach").problem({ subject: "k:1", detail }, "Down.", "Start it.")];
  expect(textReport(findings, false)).toContain("- k:1: \\u001b[2J\\n  ok  fine\\u009b\\u202e");
  expect(jsonReport(findings)).toMatch(/^[ -~]*$/);
  expect(JSON.parse(jsonReport(findings)).findings).toEqual(findings);
});

test("findings that differ in their figures are cut short too, unless all are asked for", () => {
  const findings = range(1000).map((index) =>
    findingsOf("retention").warning(
      { subject: `t${index}`, detail: `${index}h` },
      "Short.",
      "Raise it:",
      `cure t${index}`,
    ),
  );
  const short = textReport(findings, false);
  expect(short.split("\n").length).toBeLessThan(30);
  expect(short).toContain("- and 995 more");
  expect(textReport(findings, true).match(/cure t\d+/g)).toHaveLength(1000);
});
