import { expect, test } from "vitest";
import { IdleReason, LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { type Checkpoint, decodeCheckpoint, encodeCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { uniqueName } from "../support/java-client.js";
import { acker, idleBecause, ids, ms, numberOf, offsets, Puller } from "../support/puller.js";
import { launch, restart } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

const unready = (queue: string, policy: object) =>
  launch({ brokers, queues: { [queue]: { topics: [queue], ...policy } } });

test.each([
  ["earliest", [0, 1, 2, 3]],
  ["latest", [3]],
  ["2020-01-02T00:00:00Z", [1, 2, 3]],
  ["2021-01-01T00:00:00+01:00", [3]],
])("startFrom %s, pinned by the first commit", async (startFrom, expected) => {
  const queue = await kafka.createTopic({ settings: { "retention.ms": -1 } });
  await kafka.produce(
    queue,
    [1, 2, 3].map((day) => ({ timestampMs: Date.UTC(2020, 0, day) })),
  );
  const first = await serve(queue, { startFrom });
  await first.signal("SIGKILL");
  await kafka.fill(queue, 1);
  const worker = acker(await restart(first, "SIGKILL"), { queue });
  await until(async () => (await kafka.committed(queue))[0] === 4);
  expect(offsets(worker.leases)).toEqual(expected);
});

test("startFrom fail says so, and commits nothing", async () => {
  const queue = await kafka.topicWith(1);
  const server = await unready(queue, { startFrom: "fail" });
  expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toContain('startFrom is "fail"');
  expect((await server.readyz()).status).toBe(503);
  expect(await kafka.committed(queue)).toEqual([undefined]);
});

test.each(["", "left by another program", "sublet1:damaged", "sublet9:newer"])(
  "a group is taken over at its offsets, with metadata %j",
  async (metadata) => {
    const queue = await kafka.topicWith(5);
    await kafka.call("commit", { group: `old ${queue}`, topic: queue, offset: 3, metadata });
    const server = await serve(queue, { group: `old ${queue}`, startFrom: "fail" });
    expect(offsets(await acker(server, { queue }).got(2))).toEqual([3, 4]);
    expect(server.logs.some(({ msg }) => /ignoring its metadata/.test(String(msg)))).toBe(metadata !== "");
  },
);

test("a checkpoint is ignored once someone has moved the offset under it", async () => {
  const queue = await kafka.topicWith(5);
  const group = `sublet.${queue}`;
  const server = await serve(queue, {}, { shutdownGrace: "1s" });
  const leases = await new Puller(server, { queue }).got(5);
  await server.dispatch.ack({ leaseIds: ids(leases.filter(({ offset }) => offset !== 2n)), waitForCommit: true });
  await server.signal("SIGTERM");
  const { metadata } = (await kafka.commits(group))[`${queue}-0`];
  await until(() => kafka.call("commit", { group, topic: queue, offset: 1, metadata }));

  const next = await restart(server, "SIGKILL");
  expect((await next.dispatch.ack({ leaseIds: [leases[2].id] })).failures).toMatchObject([
    { reason: LeaseFailureReason.STALE_EPOCH },
  ]);
  expect(offsets(await acker(next, { queue }).got(4))).toEqual([1, 2, 3, 4]);
});

test.each(["classic", "consumer"])(
  "a group that another program uses (%s protocol) is left alone until it stops",
  async (protocol) => {
    const queue = await kafka.topicWith(2);
    const group = uniqueName("theirs");
    await kafka.call("join", { group, topic: queue, config: { "group.protocol": protocol } });
    const before = await kafka.call("group", { group });
    const server = await unready(queue, { group });
    expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toContain(
      `another program is using the group "${group}"`,
    );
    expect([await kafka.commits(group), await kafka.call("group", { group })]).toEqual([{}, before]);
    await kafka.call("leave", { group });
    expect(offsets(await acker(server, { queue }).got(2))).toEqual([0, 1]);
  },
);

async function overtaken() {
  const queue = await kafka.topicWith(10);
  await kafka.call("commit", { group: `sublet.${queue}`, topic: queue, offset: 2 });
  await kafka.call("deleteRecords", { topic: queue, offset: 6 });
  return queue;
}

test.each([
  ["earliest", [6, 7, 8, 9], 4],
  ["latest", [], 8],
])(
  "deletion past the commit, with onOffsetOutOfRange %s, is logged and counted",
  async (onOffsetOutOfRange, expected, missed) => {
    const queue = await overtaken();
    const server = await serve(queue, { onOffsetOutOfRange });
    const worker = acker(server, { queue });
    await until(async () => (await kafka.committed(queue))[0] === 10);
    expect(offsets(worker.leases)).toEqual(expected);
    expect(await server.logged(/Kafka removed offsets/)).toMatchObject({ level: "warn", missed });
    expect((await server.lag(queue)).outcomes.missed).toBe(missed);
  },
);

test("deletion past the commit, with onOffsetOutOfRange fail, stops there and says why", async () => {
  const queue = await overtaken();
  const server = await unready(queue, { onOffsetOutOfRange: "fail" });
  expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toContain(
    "needs offset 2, but Kafka has only 6 up to 10",
  );
  expect(await kafka.committed(queue)).toEqual([2]);
});

test("a commit past the end of the log starts afresh", async () => {
  const queue = await kafka.topicWith(2);
  await kafka.call("commit", { group: `sublet.${queue}`, topic: queue, offset: 50 });
  expect(offsets(await acker(await serve(queue), { queue }).got(2))).toEqual([0, 1]);
});

test("open messages that retention passes are delivered if in memory, and counted if not", async () => {
  const queue = await kafka.topicWith(300, { keys: 1, bytes: 10_000 });
  const server = await serve(queue, { ordering: "key", lease: "10m" }, { maxBufferBytes: "1MiB" });
  const worker = acker(server, { queue }, ({ offset, attempt }) => offset === 0n && attempt === 1);
  await until(async () => (await server.lag(queue)).partitions[0].parked === 299);
  await kafka.call("deleteRecords", { topic: queue, offset: 290 });
  await server.dispatch.nack({ leaseIds: [worker.leases[0].id], delay: ms(0) });
  await until(async () => (await kafka.committed(queue))[0] === 300);
  const { acked, missed } = (await server.lag(queue)).outcomes;
  expect(offsets(worker.leases).slice(-10)).toEqual(range(10, 290));
  expect(missed).toBeGreaterThan(150);
  expect(acked + missed).toBe(300);
});

test("partitions added while running or stopped are read from their start, whatever startFrom says", async () => {
  const queue = await kafka.createTopic();
  const grow = async (partition: number) => {
    await kafka.call("addPartitions", { topic: queue, partitions: partition + 1 });
    await kafka.produce(queue, [{ partition }]);
  };
  const server = await serve(queue, { startFrom: "latest" });
  const worker = acker(server, { queue });
  await grow(1);
  expect(await worker.got(1)).toMatchObject([{ partition: 1, offset: 0n }]);
  await until(async () => (await kafka.committed(queue, 2))[1] === 1);
  await server.signal("SIGTERM");
  await grow(2);
  expect(await acker(await restart(server, "SIGKILL"), { queue }).got(1)).toMatchObject([{ partition: 2, offset: 0n }]);
});

test("a topic that is made again is read from its start, and old ids finish nothing", async () => {
  const queue = await kafka.topicWith(5);
  const server = await serve(queue, { lease: "10m" });
  const worker = acker(server, { queue }, (lease) => numberOf(lease) === 1);
  await until(async () => (await server.lag(queue)).totalBacklog === 1);
  const old = worker.leases[1];
  await kafka.call("deleteTopic", { topic: queue });
  await until(() => kafka.createTopic({ topic: queue }));
  await kafka.fill(queue, 20, { from: 100 });

  await eventually(() => expect(sorted(new Set(worker.leases.slice(5).map(numberOf)))).toEqual(range(20, 100)));
  await until(async () => (await kafka.committed(queue))[0] === 20);
  expect((await server.dispatch.ack({ leaseIds: [old.id] })).failures).toMatchObject([
    { reason: LeaseFailureReason.STALE_EPOCH },
  ]);
  await eventually(() => expect(worker.lost).toContain(old.id));
});

test("a checkpoint from an earlier topic of the same name is not trusted", async () => {
  const queue = await kafka.topicWith(5);
  const group = `sublet.${queue}`;
  const server = await serve(queue);
  acker(server, { queue });
  await until(async () => (await kafka.committed(queue))[0] === 5);
  await server.signal("SIGTERM");
  const commit = (await kafka.commits(group))[`${queue}-0`];
  await kafka.call("deleteTopic", { topic: queue });
  await until(() => kafka.createTopic({ topic: queue }));
  await kafka.fill(queue, 8);
  await until(() => kafka.call("commit", { group, topic: queue, ...commit }));
  expect(offsets(await acker(await restart(server, "SIGKILL"), { queue }).got(8))).toEqual(range(8));
});

/** The commit of a queue that has finished five messages, and the same as the first release would have written it. */
async function finishedCommit() {
  const queue = await kafka.topicWith(5);
  const server = await serve(queue);
  acker(server, { queue });
  await until(async () => (await kafka.committed(queue))[0] === 5);
  await server.signal("SIGTERM");
  const { metadata } = (await kafka.commits(`sublet.${queue}`))[`${queue}-0`];
  const { checkpoint } = decodeCheckpoint(metadata) as { checkpoint: Checkpoint };
  const released = encodeCheckpoint({ ...checkpoint, trailer: undefined }, 4096).text;
  return { queue, metadata, released, writtenAtMs: checkpoint.writtenAtMs };
}

/** Serves a topic of eight messages, of which the first `older` are from before the checkpoint. */
async function serveCopy(topic: string, older: number, writtenAtMs: number, commit: object) {
  await until(() => kafka.createTopic({ topic }));
  await kafka.produce(
    topic,
    range(8).map((index) => ({ timestampMs: writtenAtMs + (index < older ? -1000 : 1) })),
  );
  await until(() => kafka.call("commit", { group: `sublet.${topic}`, topic, ...commit }));
  const server = await serve(topic);
  const worker = acker(server, { queue: topic });
  await until(async () => (await kafka.committed(topic))[0] === 8);
  return [offsets(worker.leases)[0], server.logs.find(({ level }) => level === "warn")?.msg];
}

test("a commit that was copied to another topic counts as far as that topic can be a copy", async () => {
  const { metadata, released, writtenAtMs } = await finishedCommit();
  const cases = [
    { older: 8, offset: 5, metadata, from: 5, why: /copied from another/ },
    { older: 3, offset: 5, metadata, from: 3, why: /newer than it is/ },
    { older: 0, offset: 5, metadata, from: 0, why: /newer than it is/ },
    { older: 8, offset: 4, metadata: released, from: 4, why: /copied from another/ },
    { older: 8, offset: 5, metadata: released, from: 0, why: /made again or mirrored/ },
  ];
  for (const { older, from, why, ...commit } of cases)
    expect(await serveCopy(uniqueName(), older, writtenAtMs, commit)).toEqual([from, expect.stringMatching(why)]);
});

test("a topic that is made again starts at its beginning, however old its messages look", async () => {
  const { queue, metadata, writtenAtMs } = await finishedCommit();
  await kafka.call("deleteTopic", { topic: queue });
  expect(await serveCopy(queue, 8, writtenAtMs, { offset: 4, metadata })).toEqual([
    0,
    expect.stringMatching(/made again/),
  ]);
});

test("a start with no commit says what it skips", async () => {
  const server = await serve(await kafka.topicWith(15), { startFrom: "latest" });
  const line = await server.logged(/no committed offset.*offsets\.retention\.minutes/);
  expect(line).toMatchObject({ level: "warn", skipped: 15, replayed: 0 });
});

test("topicPattern picks up new topics, but never dead letters, Sublet's own or Kafka's", async () => {
  const stem = uniqueName();
  const others = [`${stem}.x.dlq`, `${stem}.failed`, `_sublet.${stem}`];
  for (const topic of [`${stem}.a`, ...others]) await kafka.fill(await kafka.createTopic({ topic }), 1);
  const policy = { topicPattern: `${stem}|^__`, deadLetterTopic: `${stem}.failed`, startFrom: "latest" };
  const server = await (await launch({ brokers, queues: { [stem]: policy } })).ready();
  const worker = acker(server, { queue: stem });
  await kafka.fill(await kafka.createTopic({ topic: `${stem}.b` }), 1);
  expect(await worker.got(1)).toMatchObject([{ topic: `${stem}.b`, offset: 0n }]);
  expect((await server.admin.listQueues({})).queues[0].topics).toEqual([`${stem}.a`, `${stem}.b`]);
});

test("partitions: [..] serves those alone", async () => {
  const queue = await kafka.topicWith(8, { partitions: 4 });
  const worker = acker(await serve(queue, { partitions: [1, 3] }), { queue });
  await eventually(async () => expect(await kafka.committed(queue, 4)).toEqual([undefined, 2, undefined, 2]));
  expect(sorted(worker.leases.map(numberOf))).toEqual([1, 3, 5, 7]);
});
