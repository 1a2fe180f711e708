import { expect, test } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { uniqueName } from "../support/java-client.js";
import { freePort } from "../support/ports.js";
import { acker, ids, ms, Puller } from "../support/puller.js";
import { launch } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, until } from "../support/until.js";

// Each test makes one thing go wrong, reads what Explain says, does that, and sees the queue drain.

function explained(server: ServerProcess, queue: string, cause: Cause) {
  return until(async () => {
    const answer = await server.admin.explain({ queue });
    if (answer.cause !== cause) throw new Error(`${Cause[answer.cause]}: ${answer.advice}`);
    return { advice: answer.advice, blocker: answer.partitions[0]?.blocker };
  });
}

async function cured(server: ServerProcess, queue: string) {
  await eventually(async () => expect((await server.lag(queue)).totalLag).toBe(0));
  await explained(server, queue, Cause.CAUGHT_UP);
}

const update = (server: ServerProcess, queue: string, path: string, config: object) =>
  server.admin.updateQueue({ queue, config, updateMask: { paths: [path] } });

test("no workers, then workers full", async () => {
  const queue = await kafka.topicWith(5);
  const server = await serve(queue, { lease: "10m" });
  expect((await explained(server, queue, Cause.NO_WORKERS)).advice).toContain("start one");
  const held = await new Puller(server, { queue, maxMessages: 1 }).got(1);
  expect((await explained(server, queue, Cause.WORKERS_FULL)).advice).toContain("add workers");
  await acker(server, { queue }).got(4);
  await server.dispatch.ack({ leaseIds: ids(held) });
  await cured(server, queue);
});

test("one held message", async () => {
  const queue = await kafka.topicWith(5);
  const server = await serve(queue, { lease: "10m" });
  const worker = acker(server, { queue, workerId: "slowpoke" }, ({ offset }) => offset === 2n);
  await until(async () => (await server.lag(queue)).totalBacklog === 1);
  expect(await explained(server, queue, Cause.MESSAGE_HELD)).toMatchObject({
    advice: expect.stringMatching(/"slowpoke".*offset 2.*skip/),
    blocker: { offset: 2n, workerId: "slowpoke", attempts: 1 },
  });
  await server.admin.resolveMessage({ queue, offset: 2n, action: Resolution.SKIP });
  await cured(server, queue);
  await eventually(() => expect(worker.lost).toEqual([worker.leases[2].id]));
});

test("a message in backoff", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue);
  const worker = acker(server, { queue }, ({ attempt }) => attempt === 1);
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), delay: ms(3_600_000), error: "disk full" });
  expect(await explained(server, queue, Cause.BACKOFF)).toMatchObject({
    advice: expect.stringContaining("retry it now"),
    blocker: { lastError: "disk full" },
  });
  await server.admin.resolveMessage({ queue, offset: 0n, action: Resolution.RETRY });
  await cured(server, queue);
});

test("a hot key", async () => {
  const queue = await kafka.topicWith(200, { keys: 1 });
  const server = await serve(queue, { ordering: "key", lease: "10m" }, { namespace: uniqueName() });
  const head = await new Puller(server, { queue }).got(1);
  expect((await explained(server, queue, Cause.HOT_KEY)).advice).toMatch(
    /199 messages of its key.*change the queue's ordering/,
  );
  await update(server, queue, "ordering", { ordering: "none" });
  await acker(server, { queue }).got(199);
  expect((await server.dispatch.ack({ leaseIds: ids(head) })).failures).toEqual([]);
  await cured(server, queue);
});

test.each([
  ["rate_limit", { rateLimit: 0.01 }, Cause.RATE_LIMIT, { rateLimit: 1000 }],
  ["max_in_flight", { maxInFlight: 1 }, Cause.IN_FLIGHT_LIMIT, { maxInFlight: 100 }],
])("%s", async (path, policy, cause, raised) => {
  const queue = await kafka.topicWith(20);
  const server = await serve(queue, { ...policy, lease: "10m" }, { namespace: uniqueName() });
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  const first = await worker.got(1);
  expect((await explained(server, queue, cause)).advice).toContain("raise it");
  await update(server, queue, path, raised);
  await worker.got(20);
  await server.dispatch.ack({ leaseIds: ids(first) });
  await cured(server, queue);
});

test("a pause", async () => {
  const queue = await kafka.topicWith(3);
  const server = await serve(queue, {}, { namespace: uniqueName() });
  await server.admin.pauseQueue({ queue });
  const worker = acker(server, { queue });
  expect((await explained(server, queue, Cause.PAUSED)).advice).toContain("resume it");
  await until(() => worker.idle.length > 0);
  expect(worker.leases).toEqual([]);
  await server.admin.resumeQueue({ queue });
  await cured(server, queue);
});

test("a full checkpoint, with a state topic that refuses every record", async () => {
  const [queue, namespace] = [await kafka.topicWith(25_000), uniqueName()];
  const settings = { "cleanup.policy": "compact", "max.message.bytes": 64 };
  const topic = await kafka.createTopic({ topic: `_${namespace}.state`, settings });
  const server = await serve(queue, { lease: "10m" }, { namespace });
  const worker = acker(server, { queue, maxMessages: 25_000 }, ({ offset }) => offset % 2n === 0n);
  await eventually(async () =>
    expect((await explained(server, queue, Cause.CHECKPOINT_FULL)).advice).toMatch(
      /offset 0 .*max\.message\.bytes.*finish, retry or skip/,
    ),
  );
  await kafka.call("configure", { topic, settings: { "max.message.bytes": 1_000_000 } });
  await server.dispatch.ack({ leaseIds: ids(await worker.got(25_000)) });
  await cured(server, queue);
});

test("the outage brake", async () => {
  const queue = await kafka.topicWith(100);
  const server = await serve(
    queue,
    { maxAttempts: 1, backoff: { initial: "100ms", max: "100ms" } },
    { namespace: uniqueName() },
  );
  new Puller(server, { queue }, (leases) => server.dispatch.nack({ leaseIds: ids(leases) }));
  expect((await explained(server, queue, Cause.OUTAGE_BRAKE)).advice).toContain("set outageBrake to false");
  await update(server, queue, "outage_brake", { outageBrake: false });
  await cured(server, queue);
});

test("an open transaction", async () => {
  const [queue, transaction] = [await kafka.createTopic(), uniqueName()];
  await kafka.produce(queue, [{}], { transaction });
  const server = await serve(queue);
  acker(server, { queue });
  expect((await explained(server, queue, Cause.OPEN_TRANSACTION)).advice).toContain("have it commit or abort");
  await kafka.call("endTransaction", { transaction, commit: true });
  await cured(server, queue);
});

// test/faults brings Kafka back, and sees the cure.
test("Kafka down", async () => {
  const server = await launch({ brokers: `127.0.0.1:${await freePort()}`, queues: { q: { topics: "t" } } });
  expect((await explained(server, "q", Cause.KAFKA_UNREACHABLE)).advice).toMatch(/ECONNREFUSED; bring it back/);
});
