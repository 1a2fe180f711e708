import { describe, expect, onTestFinished, test, vi } from "vitest";
import { parseBroker } from "../../src/config/addresses.js";
import { partitionsOf } from "../../src/core/partition-id.js";
import { Channel } from "../../src/kafka/channel.js";
import { KafkaLog } from "../../src/kafka/kafka-log.js";
import { type Log, partitionsOfMember } from "../../src/log/log.js";
import { MemoryLog } from "../../src/memory/memory-log.js";
import { uniqueName } from "../support/java-client.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { range, until } from "../support/until.js";

const PLAIN = { atomic: false, compression: "none" } as const;
const draft = (text: string, timestampMs = Date.now()) => ({
  key: null,
  value: Buffer.from(text),
  headers: [],
  timestampMs,
  partition: 0,
});
const settings = {
  brokers: [parseBroker(brokers)],
  clientId: "test",
  sessionTimeoutMs: 10_000,
  requestTimeoutMs: 10_000,
  transactionPrefix: "test.",
};

describe.each([
  ["Kafka", (): Log => new KafkaLog(settings)],
  ["memory", (): Log => new MemoryLog()],
])("the %s log", (_, create) => {
  async function open() {
    const [log, topic] = [create(), uniqueName()];
    onTestFinished(() => log.close());
    await log.createTopic({
      name: topic,
      partitionCount: 2,
      settings: { "max.message.bytes": "2000", "retention.ms": "-1" },
    });
    return { log, topic, first: { topic, partition: 0 } };
  }

  test("describes topics, and names one that is missing", async () => {
    const { log, topic } = await open();
    await log.createTopic({ name: topic, settings: {} });
    const found = await log.describeTopics([topic, `${topic}-absent`]);
    expect([found.get(topic), found.get(`${topic}-absent`)]).toMatchObject([
      { partitionCount: 2, internal: false },
      { kind: "missing" },
    ]);
    expect((await log.describeTopics()).has(topic)).toBe(true);
  });

  test("reads and changes settings, and makes nothing when it only checks", async () => {
    const { log, topic } = await open();
    const absent = `${topic}-absent`;
    await log.createTopic({ name: absent, settings: {}, checkOnly: true });
    await log.changeSettings(topic, { "cleanup.policy": "compact" });
    const read = () => log.readSettings([topic, absent], ["max.message.bytes", "cleanup.policy"]);
    await until(async () => (await read()).get(topic)?.["cleanup.policy"] === "compact");
    expect([...(await read()).values()]).toEqual([
      { "max.message.bytes": "2000", "cleanup.policy": "compact" },
      expect.objectContaining({ kind: "missing" }),
    ]);
  });

  test("appends, finds offsets and reads, and a read at the end waits for more", async () => {
    const { log, topic, first } = await open();
    const results = await log.append(topic, [draft("a", 1000), draft("x".repeat(3000)), draft("b", 2000)], PLAIN);
    expect(results).toMatchObject([{ offset: 0 }, { offset: { kind: "too-large" } }, { offset: 1 }]);
    const found = await Promise.all(
      (["earliest", "latest", "stable", 1500, 9000] as const).map((query) => log.findOffsets([first], query)),
    );
    expect(found.flat()).toEqual([0, 2, 2, 1, 2]);

    const reader = log.openReader(() => 1e6);
    const read = (offset: number, seen?) =>
      reader.read({ ...first, offset, maxBytes: 1e6, seen }, new AbortController().signal);
    const values = ({ pieces }) =>
      [...pieces].flatMap(({ messages }) => messages.map(({ value }) => Buffer.from(value).toString()));
    const all = await read(0);
    expect([values(all), all.marks]).toEqual([["a", "b"], { startOffset: 0, stableOffset: 2, endOffset: 2 }]);
    const waiting = read(2, all.marks);
    await log.append(topic, [draft("c")], PLAIN);
    expect(values(await waiting)).toEqual(["c"]);
    await expect(read(99)).rejects.toMatchObject({ kind: "out-of-range" });
    await expect(log.append(topic, [draft("d"), draft("x".repeat(3000))], { ...PLAIN, atomic: true })).rejects.toThrow(
      "messages[1]",
    );
  });

  test("moves a partition only after its owner has let go, and fences the commits of one that has left", async () => {
    const { log, topic, first } = await open();
    const story: string[] = [];
    const join = (replicaId: string) => {
      const identity = { replicaId, address: "a:1", weight: 1 };
      const assigned = async (assignment) => {
        const line = `${replicaId} has ${partitionsOfMember(assignment, identity).length}`;
        if (!story.includes(line) && !line.endsWith("0")) story.push(line);
      };
      const group = log.openGroup(topic, identity, { assigned, lost() {}, changed() {} });
      group.subscribe(partitionsOf(topic, 2));
      return group;
    };
    const a = join("a");
    await until(() => a.isLive);
    const results = await a.commit([
      { ...first, offset: 1, metadata: "m" },
      { topic, partition: 1, offset: 1, metadata: "m".repeat(4097) },
    ]);
    expect(results).toMatchObject([undefined, { kind: "too-large" }]);
    const b = join("b");
    await until(() => story.length === 3);
    expect(story).toEqual(["a has 2", "a has 1", "b has 1"]);

    await a.leave();
    expect(await a.commit([{ ...first, offset: 0, metadata: "" }])).toMatchObject([{ kind: "fenced" }]);
    expect(await log.readCommits(topic, partitionsOf(topic, 2))).toEqual([{ offset: 1, metadata: "m" }, undefined]);
    await b.leave();
  });
});

test("partitions whose batches are over their limit are read in a few fetches, not one each", async () => {
  const topic = await kafka.topicWith(40, { partitions: 40, bytes: 50_000 });
  const log = new KafkaLog(settings);
  const send = vi.spyOn(Channel.prototype, "send");
  onTestFinished(() => {
    send.mockRestore();
    log.close();
  });
  await log.findOffsets(partitionsOf(topic, 40), "latest");
  const reader = log.openReader(() => 4_000_000);
  const { signal } = new AbortController();
  const results = await Promise.all(
    partitionsOf(topic, 40).map((place) => reader.read({ ...place, offset: 0, maxBytes: 1000 }, signal)),
  );
  expect(results.map(({ pieces }) => [...pieces][0]?.nextOffset)).toEqual(range(40).map(() => 1));
  expect(send.mock.calls.filter(([call]) => call.apiName === "Fetch").length).toBeLessThan(5);
  // None keeps the whole response alive.
  expect(Math.max(...results.map(({ bytes }) => bytes))).toBeLessThan(65_000);
});
