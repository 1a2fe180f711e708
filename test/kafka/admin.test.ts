import { readFileSync } from "node:fs";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { MessageState, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, LeaseFailureReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, idleBecause, ids, ms, numberOf, offsets, Puller, text } from "../support/puller.js";
import { startReplicas } from "../support/replicas.js";
import { launch, restart } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

const pair = (queue: string, policy = {}) =>
  startReplicas(brokers, queue, 2, { lease: "10m", ...policy }, { namespace: uniqueName(), shutdownGrace: "2s" });

test("GetLag agrees with Kafka's own tool through any replica, with no worker connected, and so do WatchLag and the metrics", async () => {
  const queue = await kafka.topicWith(40, { partitions: 4 });
  const servers = await pair(queue);
  const leases = await new Puller(servers[0], { queue, maxMessages: 40, limit: 40n }).got(40);
  await servers[1].dispatch.ack({
    leaseIds: ids(leases.filter(({ offset, partition }) => offset !== BigInt(partition))),
    waitForCommit: true,
  });
  await kafka.fill(queue, 4);

  const tool = await kafka.groupTool(`${servers[0].options.namespace}.${queue}`);
  expect(tool.map(({ lag }) => lag)).toEqual([11, 10, 9, 8]);
  for (const server of servers) {
    const { partitions } = await server.lag(queue);
    expect(
      partitions.map(({ partition, committedOffset, endOffset, lag }) => ({
        partition,
        committed: committedOffset,
        end: endOffset,
        lag,
      })),
    ).toEqual(tool);
  }
  const watched = servers[0].admin.watchLag({ queue, interval: ms(100) })[Symbol.asyncIterator]();
  for (const _ of range(2)) expect((await watched.next()).value).toMatchObject({ totalLag: 38n, totalBacklog: 8n });

  const metrics = (await Promise.all(servers.map(async ({ url }) => (await fetch(`${url}/metrics`)).text()))).join("");
  const sum = (series: string) =>
    metrics
      .split("\n")
      .filter((line) => new RegExp(`^${series}`).test(line))
      .reduce((total, line) => total + Number(line.split(" ")[1]), 0);
  const series = [
    "lag{",
    "backlog{",
    'messages{.*"leased"',
    'outcomes_total{.*"acked"',
    "worker_seconds_count",
    "buffer_wait_seconds_count",
    'attempts_bucket{.*le="1"',
  ];
  expect(series.map((name) => sum(`sublet_${name}`))).toEqual([38, 8, 4, 36, 36, 40, 36]);
});

test("workers, open messages and records are listed across replicas, in pages", async () => {
  const queue = await kafka.topicWith(20, { partitions: 2, keys: 5 });
  const [near, far] = await pair(queue, { ordering: "key" });
  await new Puller(far, { queue, workerId: "w1" }).got(5);
  await eventually(async () =>
    expect(await near.admin.describeQueue({ queue })).toMatchObject({
      fromFile: true,
      config: { ordering: "key", lease: { seconds: 600n }, backoff: { multiplier: 2 } },
      replicas: [{ address: near.address }, { address: far.address }],
      workers: [{ workerId: "w1", replica: far.address, held: 5, maxMessages: 10 }],
    }),
  );

  const listed: string[] = [];
  for (let pageToken: string | undefined; pageToken !== ""; ) {
    const page = await near.admin.listMessages({ queue, pageSize: 3, pageToken });
    listed.push(...page.messages.map(({ partition, offset, key }) => `${partition} ${offset} ${text(key)}`));
    pageToken = page.nextPageToken;
  }
  const stored = (await kafka.consume(queue)).sort((a, b) => a.partition - b.partition);
  expect(listed).toEqual(stored.map(({ partition, offset, key }) => `${partition} ${offset} ${key}`));
  expect(
    (await near.admin.listMessages({ queue, state: MessageState.LEASED })).messages.map(({ workerId }) => workerId),
  ).toEqual(range(5).map(() => "w1"));
  await expect(near.admin.listMessages({ queue, pageToken: "junk" })).rejects.toMatchObject({
    code: Code.InvalidArgument,
  });

  const peeked = await near.admin.peek({ queue, partition: stored[0].partition, offset: 1n, limit: 2 });
  expect([peeked.records.map(({ value }) => text(value)), peeked.nextOffset]).toEqual([
    stored.slice(1, 3).map(({ value }) => text(value)),
    3n,
  ]);
  await expect(near.admin.peek({ queue, topic: "__consumer_offsets" })).rejects.toMatchObject({ code: Code.NotFound });
});

test("Seek with leases out: old ids finish nothing, everything from the target arrives, and a leased key waits", async () => {
  const queue = await kafka.createTopic({ partitions: 2, settings: { "retention.ms": -1 } });
  await kafka.produce(
    queue,
    range(20).map((number) => ({
      partition: number % 2,
      key: `k${number % 4}`,
      value: String(number),
      timestampMs: 1000 * number,
    })),
  );
  const servers = await pair(queue, { ordering: "key" });
  let keep = true;
  const worker = acker(servers[0], { queue }, (lease) => keep && numberOf(lease) >= 18);
  await until(async () => (await servers[0].lag(queue)).totalLag === 2);
  const old = worker.leases.filter((lease) => numberOf(lease) >= 18);
  keep = false;

  const target = { case: "time", value: timestampFromMs(8000) } as const;
  const expected = [0, 1].map((partition) => ({
    partition,
    previousOffset: 9n,
    offset: 4n,
    replayed: 5n,
    skipped: 0n,
    error: "",
  }));
  expect((await servers[1].admin.seek({ queue, target, dryRun: true })).partitions).toMatchObject(expected);
  expect((await servers[1].admin.seek({ queue, target })).partitions).toMatchObject(expected);
  await until(async () => (await servers[0].lag(queue)).totalBacklog === 6);
  expect(sorted(worker.leases.slice(20).map(numberOf))).toEqual([8, 9, 12, 13, 16, 17]);

  const { failures } = await servers[1].dispatch.ack({ leaseIds: ids(old) });
  expect(failures.map(({ reason }) => reason)).toEqual(old.map(() => LeaseFailureReason.STALE_EPOCH));
  expect(sorted((await worker.got(32)).slice(20).map(numberOf))).toEqual(range(12, 8));
  const beyond = await servers[0].admin.seek({
    queue,
    target: { case: "offsets", value: { partitions: [{ offset: 99n }] } },
  });
  expect(beyond.partitions).toMatchObject([{ error: "the offset must be from 0 to 10, not 99" }]);
});

test("a pause, a change and a new queue reach every replica and survive a restart, and the API wins over the file", async () => {
  const [queue, topic] = [await kafka.createTopic({ partitions: 2 }), await kafka.topicWith(2)];
  const [first, second] = await pair(queue, { maxAttempts: 3 });
  await first.admin.pauseQueue({ queue });
  await first.admin.updateQueue({
    queue,
    config: { maxAttempts: 0, backoff: { max: ms(9000) } },
    updateMask: { paths: ["max_attempts", "backoff.max"] },
  });
  await first.admin.createQueue({ queue: "made", config: { topics: [topic], filter: "value == 1" } });
  expect(offsets(await acker(second, { queue: "made" }).got(1))).toEqual([1]);
  await kafka.fill(queue, 2);
  await idleBecause(second, queue, IdleReason.PAUSED);

  await second.signal("SIGTERM");
  const next = await restart(first, "SIGTERM");
  expect((await next.admin.listQueues({})).queues).toMatchObject([
    { name: "made", paused: false },
    { name: queue, paused: true },
  ]);
  expect(await next.admin.describeQueue({ queue })).toMatchObject({
    overridden: ["backoff.max", "maxAttempts"],
    config: { maxAttempts: 0, backoff: { max: { seconds: 9n } } },
  });
  expect((await next.admin.updateQueue({ queue, updateMask: { paths: ["max_attempts"] } })).config?.maxAttempts).toBe(
    3,
  );
  await next.admin.resumeQueue({ queue });
  await acker(next, { queue }).got(2);

  await expect(next.admin.createQueue({ queue, config: { topics: [topic] } })).rejects.toMatchObject({
    code: Code.AlreadyExists,
  });
  await expect(next.admin.createQueue({ queue: "bad", config: { topics: [topic], lease: ms(1) } })).rejects.toThrow(
    'lease: "1ms" is out of range',
  );
  await expect(next.admin.updateQueue({ queue, updateMask: { paths: ["max_attemps"] } })).rejects.toThrow(
    'The nearest is "max_attempts"',
  );
  await expect(next.admin.deleteQueue({ queue })).rejects.toMatchObject({ code: Code.FailedPrecondition });
  await next.admin.deleteQueue({ queue: "made" });
  await expect(next.admin.getLag({ queue: "made" })).rejects.toMatchObject({ code: Code.NotFound });
});

test("Redrive reaches only the queue that failed, and sends nothing twice, however it is repeated", async () => {
  const [topic, deadLetterTopic] = [await kafka.createTopic({ partitions: 2 }), uniqueName()];
  await kafka.produce(
    topic,
    range(6).map((number) => ({ partition: number % 2, key: "k", value: String(number), headers: [["h", "v"]] })),
  );
  const queues = { a: { topics: topic, deadLetterTopic }, b: { topics: topic, deadLetterTopic } };
  const servers = await startReplicas(brokers, "a", 2, {}, { namespace: uniqueName(), queues });
  const [a, b] = ["a", "b"].map((queue) => acker(servers[0], { queue }, (lease) => lease.topic === topic));
  await servers[0].dispatch.nack({
    leaseIds: ids((await a.got(6)).filter((lease) => numberOf(lease) > 0)),
    action: NackAction.REJECT,
    error: "no",
  });
  await servers[1].admin.resolveMessage({ queue: "a", partition: 0, offset: 0n, action: Resolution.DEAD_LETTER });
  await servers[0].dispatch.nack({ leaseIds: ids(await b.got(6)), action: NackAction.REJECT });
  await until(async () => (await kafka.consume(deadLetterTopic)).length === 12);

  const listed = async (queue: string) => (await servers[1].admin.listDeadLetters({ queue })).deadLetters;
  const letters = (await listed("a")).sort((x, y) => numberOf(x.record ?? {}) - numberOf(y.record ?? {}));
  expect(letters).toMatchObject(
    range(6).map((number) => ({
      attempts: 1,
      error: number === 0 ? "dead-lettered by anonymous" : "no",
      record: { topic, headers: [{ key: "h" }] },
    })),
  );
  expect((await servers[0].admin.discardDeadLetters({ queue: "a", ids: [letters[5].id] })).count).toBe(1n);
  expect((await servers[0].admin.redrive({ queue: "a", ids: [letters[2].id, letters[5].id] })).count).toBe(1n);
  const repeats = await Promise.all(
    [...servers, ...servers].map(({ admin }) => admin.redrive({ queue: "a", all: true })),
  );
  expect(repeats.reduce((sum, { count }) => sum + count, 0n)).toBe(4n);

  await a.got(11);
  await until(async () => (await servers[0].lag("a")).totalLag === 0);
  expect(sorted(a.leases.slice(6).map(numberOf))).toEqual(range(5));
  expect(a.leases[6].headers.map(({ key }) => key)).toEqual(["h", "__sublet.origin"]);
  expect([
    b.leases.length,
    (await kafka.consume(topic)).length,
    (await listed("a")).length,
    (await listed("b")).length,
  ]).toEqual([6, 6, 0, 6]);
});

test("a control topic and a dead letter in the released formats still open", async () => {
  const { control, deadLetter } = JSON.parse(
    readFileSync(new URL("../fixtures/control-topic.json", import.meta.url), "utf8"),
  );
  const namespace = uniqueName();
  await kafka.createTopic({ topic: "fixture" });
  const { admin: early } = await serve("fixture");
  await kafka.produce(await kafka.createTopic({ topic: "stored.dlq" }), [deadLetter]);
  await kafka.produce(await kafka.createTopic({ topic: `_${namespace}.control` }), control);
  const { admin } = await (await launch({ brokers, namespace })).ready();
  expect(await admin.describeQueue({ queue: "stored" })).toMatchObject({
    queue: { paused: true, topics: ["fixture"] },
    config: { ordering: "key", backoff: { max: { seconds: 60n } } },
  });
  expect((await admin.listDeadLetters({ queue: "stored" })).deadLetters).toMatchObject([
    { attempts: 5, error: "card declined", record: { topic: "fixture", offset: 41n, timestampMs: 1000n } },
  ]);
  await expect(early.getLag({ queue: "stored" })).rejects.toMatchObject({ code: Code.NotFound });
});
