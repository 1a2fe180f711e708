import { afterAll, beforeAll, expect, test } from "vitest";
import { acker, Puller } from "../support/puller.js";
import { restart, serveOn } from "../support/serve.js";
import { range } from "../support/until.js";
import { commitReaches, deadLetters, finish, numbers, reject } from "./support/checks.js";
import { startZooKeeperKafka, type ZooKeeperKafka } from "./support/zookeeper-kafka.js";

let cluster: ZooKeeperKafka;
let kafka: ZooKeeperKafka["kafka"];

beforeAll(async () => {
  cluster = await startZooKeeperKafka("2.4.1", "2.4");
  kafka = cluster.kafka;
});
afterAll(() => cluster.stop());

test("on Kafka 2.4, messages are pulled and acked, and sparse acks outlive a restart", async () => {
  const queue = await kafka.topicWith(100);
  const server = await serveOn(kafka.brokers, queue, { lease: "10m" });
  const leases = await new Puller(server, { queue, maxMessages: 100, limit: 100n }).got(100);
  expect(numbers(leases)).toEqual(range(100));
  await finish(server, leases.toSpliced(40, 1));
  await commitReaches(kafka, queue, 40);

  const next = await restart(server, "SIGTERM");
  const worker = acker(next, { queue });
  await kafka.fill(queue, 1, { from: 100 });
  await finish(next, [leases[40]]);
  await commitReaches(kafka, queue, 101);
  expect(numbers(worker.leases)).toEqual([100]);
});

test.each([false, true])("on Kafka 2.4, Publish writes its messages with atomic: %s", async (atomic) => {
  const queue = await kafka.createTopic({ partitions: 2 });
  const server = await serveOn(kafka.brokers, queue);
  const messages = range(4).map((number) => ({ partition: number % 2, value: Buffer.from(String(number)) }));
  const { results } = await server.dispatch.publish({ topic: queue, messages, atomic });
  expect(results).toMatchObject([0n, 0n, 1n, 1n].map((offset) => ({ offset, error: "" })));
  expect(numbers(await acker(server, { queue }).got(4))).toEqual(range(4));
  expect(numbers(await kafka.consume(queue))).toEqual(range(4));
});

test("on Kafka 2.4, rejected messages become dead letters, and are redriven once", async () => {
  const queue = await kafka.topicWith(3);
  const server = await serveOn(kafka.brokers, queue);
  await reject(kafka, server, queue, 3);
  expect(numbers(await kafka.consume(`${queue}.dlq`))).toEqual(range(3));
  expect(await deadLetters(server, queue)).toEqual(range(3));

  expect((await server.admin.redrive({ queue, all: true })).count).toBe(3n);
  expect(numbers(await acker(server, { queue }).got(3))).toEqual(range(3));
  expect((await server.admin.redrive({ queue, all: true })).count).toBe(0n);
});
