import { expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { dyingWorker } from "../support/dying-worker.js";
import { acker, ids, type Puller } from "../support/puller.js";
import { balanced, ownerOf, startReplicas } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, until } from "../support/until.js";

// A message that cannot go yet is passed over. It is too large for a stream's free bytes, or it is a suspect (a lease
// on it has expired) that is due its last attempt.

const { LAST_ATTEMPT, MESSAGE_TOO_LARGE } = Cause;
const TWO_ATTEMPTS = { lease: "10m", maxAttempts: 2 };

const lastAttempts = ({ leases }: Puller) => leases.filter(({ attempt }) => attempt === 2);
const isLastAttempt = ({ attempt }: Lease) => attempt === 2;
const acked = (server: ServerProcess, queue: string, count: number) =>
  eventually(async () => expect((await server.lag(queue)).outcomes.acked).toBe(count));
const explained = (server: ServerProcess, queue: string, partition: number, cause: number) =>
  eventually(async () => expect((await server.admin.explain({ queue })).partitions[partition].cause).toBe(cause));

test.each([0, 1])(
  "a last attempt in partition %i and another replica's work share a maxInFlight of 1",
  async (partition) => {
    const queue = await kafka.createTopic({ partitions: 2 });
    await kafka.produce(queue, [{ partition }]);
    const servers = await startReplicas(brokers, queue, 2, { ...TWO_ATTEMPTS, maxInFlight: 1 });
    const owner = await ownerOf(servers, queue, partition);
    const first = await dyingWorker(owner, queue);
    await kafka.fill(queue, 50);
    await until(async () => (await owner.lag(queue)).partitions.every(({ ready }) => ready > 0));
    await first.die();

    const worker = acker(owner, { queue });
    await worker.got(51);
    await acked(owner, queue, 51);
    expect(lastAttempts(worker)).toHaveLength(1);
  },
);

test("a stream is served by every replica after the partition of its last attempt has moved", async () => {
  const queue = await kafka.createTopic({ partitions: 3 });
  const servers = await startReplicas(brokers, queue, 2, TWO_ATTEMPTS);
  const owners = await Promise.all(range(3).map((partition) => ownerOf(servers, queue, partition)));
  // The replica with two partitions will give its later one to the newcomer.
  const moving = owners.findIndex((owner, partition) => owners.indexOf(owner) < partition);
  const [other] = servers.filter((server) => server !== owners[moving]);
  await kafka.produce(queue, [{ partition: moving }]);
  await (await dyingWorker(other, queue)).die();
  const worker = acker(other, { queue }, isLastAttempt);
  const held = await worker.got(1);

  const third = await launch({ ...other.options, listen: "127.0.0.1:0" });
  await balanced([...servers, third], queue);
  expect((await ownerOf([...servers, third], queue, moving)).address).toBe(third.address);
  expect((await other.dispatch.ack({ leaseIds: ids(held) })).failures).toEqual([]);
  await kafka.fill(queue, 60);
  await worker.got(61);
  await eventually(async () => expect((await other.lag(queue)).totalLag).toBe(0));
  expect([worker.leases.length, worker.lost]).toEqual([61, []]);
});

test("a last attempt that finds no empty stream runs beside a long job, and quick jobs go on", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue, TWO_ATTEMPTS);
  const first = await dyingWorker(server, queue);
  const worker = acker(server, { queue, maxMessages: 100 }, ({ offset }) => offset === 1n);
  await worker.got(1);
  await first.die();

  await kafka.fill(queue, 50);
  await acked(server, queue, 51);
  expect([lastAttempts(worker).length, worker.lost]).toEqual([1, []]);
});

test.each([
  ["its partition's owner", 1],
  ["another replica", 2],
])("a last attempt that hangs leaves its stream's other places in use, through %s", async (_, replicas) => {
  const queue = await kafka.topicWith(1);
  const owner = await serve(queue, TWO_ATTEMPTS);
  const server = replicas === 1 ? owner : await (await launch(owner.options)).ready();
  await (await dyingWorker(owner, queue)).die();
  const worker = acker(server, { queue, maxMessages: 100 }, isLastAttempt);
  await worker.got(1);

  await kafka.fill(queue, 50);
  await acked(server, queue, 50);
  expect([lastAttempts(worker).length, worker.lost]).toEqual([1, []]);
});

test("a last attempt never runs beside another suspect, and Explain says what it waits for", async () => {
  const queue = await kafka.topicWith(2, { partitions: 2 });
  const server = await serve(queue, TWO_ATTEMPTS);
  await (await dyingWorker(server, queue, 2)).die();
  const worker = acker(server, { queue, maxMessages: 100 }, isLastAttempt);
  const [running] = await worker.got(1);

  // These show that the stream is being filled again, so the other suspect has had its chance.
  await kafka.fill(queue, 50);
  await acked(server, queue, 50);
  await explained(server, queue, 1 - running.partition, LAST_ATTEMPT);
  expect(lastAttempts(worker)).toHaveLength(1);

  await server.dispatch.ack({ leaseIds: [running.id] });
  await worker.got(52);
  expect(lastAttempts(worker).map(({ partition }) => partition)).toEqual([running.partition, 1 - running.partition]);
});

test.each([
  ["its partition's owner", 1],
  ["another replica", 2],
])("a message too large for a stream's free bytes is passed over until it fits, through %s", async (_, replicas) => {
  const queue = await kafka.topicWith(1, { partitions: 2 });
  const servers = await startReplicas(brokers, queue, replicas, { lease: "10m" });
  const owner = await ownerOf(servers, queue, 1);
  const server = servers.find((each) => each !== owner) ?? owner;
  const worker = acker(server, { queue, maxBytes: 500_000n }, ({ partition, offset }) => !partition && !offset);
  const held = await worker.got(1);
  await kafka.produce(queue, [{ partition: 1, value: Buffer.alloc(600_000) }]);
  await until(async () => (await server.lag(queue)).partitions[1].ready === 1);

  await kafka.fill(queue, 50);
  await acked(server, queue, 50);
  await explained(server, queue, 1, MESSAGE_TOO_LARGE);
  expect(worker.leases).toHaveLength(51);

  await server.dispatch.ack({ leaseIds: ids(held) });
  expect((await worker.got(52))[51].value).toHaveLength(600_000);
});
