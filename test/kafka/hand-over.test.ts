import { expect, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { deadLettersIn } from "../support/dead-letters.js";
import { acker, ids, ms, offsets, Puller } from "../support/puller.js";
import { ownerOf, startReplicas, takeOver } from "../support/replicas.js";
import { restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, until } from "../support/until.js";

/** Leases `count` messages, fails them once, and gives their second leases. */
async function secondAttempts(server: ServerProcess, queue: string, count: number) {
  const worker = new Puller(server, { queue, maxMessages: count, maxBytes: 2n ** 26n, limit: BigInt(2 * count) });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(count)), delay: ms(0) });
  return (await worker.got(2 * count)).slice(count);
}

test.each([
  ["a clean stop", (server: ServerProcess) => restart(server, "SIGTERM")],
  ["a move", takeOver],
])("a reject whose dead letter Kafka refuses survives %s, with its error and attempts", async (_, handOver) => {
  const queue = await kafka.topicWith(1, { bytes: 5000 });
  const deadLetterTopic = await kafka.createTopic({ settings: { "max.message.bytes": 1000 } });
  const server = await serve(queue, { lease: "10m", deadLetterTopic });
  const leaseIds = ids(await secondAttempts(server, queue, 1));
  await server.dispatch.nack({ leaseIds, action: NackAction.REJECT, error: "no such account" });
  await until(async () => (await server.lag(queue)).partitions[0].waitingFor.includes("max.message.bytes"));

  const next = await handOver(server, queue);
  const worker = acker(next, { queue });
  await kafka.call("configure", { topic: deadLetterTopic, settings: { "max.message.bytes": 10_000 } });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([1]));
  expect({ leased: worker.leases.length, letters: await deadLettersIn(kafka, deadLetterTopic) }).toEqual({
    leased: 0,
    letters: [{ partition: 0, offset: 0, attempts: 2, error: "no such account" }],
  });
});

test("rejects that come just before a replica stops get one dead letter each, and no new attempt", async () => {
  const queue = await kafka.topicWith(60, { bytes: 600_000 });
  await kafka.createTopic({ topic: `${queue}.dlq` });
  const servers = await startReplicas(brokers, queue, 2, { lease: "10m" });
  const owner = await ownerOf(servers, queue, 0);
  const [other] = servers.filter((server) => server !== owner);
  const leaseIds = ids(await secondAttempts(owner, queue, 60));
  const worker = acker(other, { queue });

  // The letters are large, so the stop finds some unwritten.
  await owner.dispatch.nack({ leaseIds, action: NackAction.REJECT, error: "no such account" });
  expect(await owner.signal("SIGTERM")).toBe(0);
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([60]));
  expect(worker.leases.length).toBe(0);
  expect((await deadLettersIn(kafka, `${queue}.dlq`)).sort((a, b) => a.offset - b.offset)).toEqual(
    range(60).map((offset) => ({ partition: 0, offset, attempts: 2, error: "no such account" })),
  );
});

test("with more live leases than a checkpoint can list, a stale nack after a restart changes nothing", async () => {
  const queue = await kafka.topicWith(1000);
  const server = await serve(queue, { lease: "10m" }, { shutdownGrace: "5s" });
  const holder = new Puller(server, { queue, maxMessages: 1000, limit: 2000n });
  const stale = await holder.got(1000);
  await server.dispatch.nack({ leaseIds: ids(stale), action: NackAction.RELEASE });
  const live = (await holder.got(2000)).slice(1000);

  const next = await restart(server, "SIGTERM");
  const other = new Puller(next, { queue, maxMessages: 2000 });
  await next.dispatch.nack({ leaseIds: ids(stale), delay: ms(0) });
  // Whatever the nack had freed would go out before this later message.
  await kafka.fill(queue, 1);
  await until(() => offsets(other.leases).includes(1000));
  const { failures } = await next.dispatch.ack({ leaseIds: ids(live), waitForCommit: true });
  expect({ secondLeases: other.leases.length - 1, refusedAcks: failures.length }).toEqual({
    secondLeases: 0,
    refusedAcks: 0,
  });
  expect(await kafka.committed(queue)).toEqual([1000]);
});

test("a message that is acked before the next server has read it can go from the log at no cost to the others", async () => {
  const queue = await kafka.createTopic({ settings: { "max.message.bytes": 2_000_000 } });
  // It is larger than the budget, so it is read only when a worker waits.
  await kafka.fill(queue, 1, { bytes: 1_200_000 });
  const server = await serve(
    queue,
    { lease: "10m", onOffsetOutOfRange: "latest" },
    { maxBufferBytes: "1MiB", shutdownGrace: "5s" },
  );
  const leaseIds = ids(await new Puller(server, { queue, limit: 1n }).got(1));
  await kafka.fill(queue, 9, { from: 1 });

  const next = await restart(server, "SIGTERM");
  await until(async () => (await next.lag(queue)).totalLag === 10);
  await next.dispatch.ack({ leaseIds, waitForCommit: true });
  await kafka.call("deleteRecords", { topic: queue, partition: 0, offset: 1 });
  const worker = acker(next, { queue });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([10]));
  expect(offsets(worker.leases)).toEqual(range(9, 1));
});
