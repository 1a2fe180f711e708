import { readdirSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { acker, ids, ms, Puller } from "../support/puller.js";
import { serveOn } from "../support/serve.js";
import { eventually, range } from "../support/until.js";
import { commitReaches, deadLetters, numbers, reject } from "./support/checks.js";
import { type Broker, START_TIMEOUT_MS, startBroker } from "./support/java.js";

let broker: Broker;
let kafka: Broker["kafka"];

beforeAll(async () => {
  broker = await startBroker({
    version: "3.7.2",
    plugin: "SlowStore",
    properties: () => ({
      "remote.log.storage.system.enable": true,
      "remote.log.storage.manager.class.name": "SlowStore",
      "remote.log.manager.task.interval.ms": 200,
      "remote.log.metadata.manager.listener.name": "PLAINTEXT",
      "rlmm.config.remote.log.metadata.topic.replication.factor": 1,
      "rlmm.config.remote.log.metadata.topic.num.partitions": 1,
      "log.retention.check.interval.ms": 200,
    }),
  });
  kafka = broker.kafka;
});
afterAll(() => broker.stop());

const TIERED = { "remote.storage.enable": true, "retention.ms": -1, "local.retention.ms": 1, "segment.bytes": 2 ** 20 };

/** Waits until the broker's own disk has no offset below `end`. */
const onlyRemote = (topic: string, end: number) =>
  eventually(() => {
    const segments = readdirSync(join(broker.node.folder, "data", `${topic}-0`)).filter((name) => /\.log$/.test(name));
    expect(segments.map((name) => Number.parseInt(name, 10))).toEqual([end]);
  }, START_TIMEOUT_MS);

describe.each([50, 1500])("with a remote store that takes %i ms", (delayMs) => {
  async function remoteTopic(count: number, bytes: number) {
    const topic = await kafka.createTopic({ topic: uniqueName(`slow${delayMs}`), settings: TIERED });
    await kafka.fill(topic, count, { bytes });
    await onlyRemote(topic, count);
    return topic;
  }

  async function remoteDeadLetters(count: number) {
    const queue = await kafka.topicWith(count);
    const deadLetterTopic = await kafka.createTopic({ topic: uniqueName(`slow${delayMs}`), settings: TIERED });
    const server = await serveOn(kafka.brokers, queue, { deadLetterTopic });
    await reject(kafka, server, queue, count);
    await onlyRemote(deadLetterTopic, count);
    return { queue, server };
  }

  test("a backlog that is only remote is drained", async () => {
    const queue = await remoteTopic(300, 10_000);
    const worker = acker(await serveOn(kafka.brokers, queue), { queue });
    await commitReaches(kafka, queue, 300);
    expect(numbers(worker.leases)).toEqual(range(300));
  });

  test("retries whose payloads were dropped come back", async () => {
    // They are first read from the broker's disk, so that only the retries depend on the store.
    const settings = { ...TIERED, "local.retention.ms": -2 };
    const queue = await kafka.createTopic({ topic: uniqueName(`slow${delayMs}`), settings });
    await kafka.fill(queue, 300, { bytes: 10_000 });
    const server = await serveOn(kafka.brokers, queue, { lease: "10m" }, { maxBufferBytes: "1MiB" });
    const first = await new Puller(server, { queue, maxMessages: 300, limit: 300n }).got(300);
    await kafka.call("configure", { topic: queue, settings: TIERED });
    await onlyRemote(queue, 300);

    await server.dispatch.nack({ leaseIds: ids(first), delay: ms(0) });
    const worker = acker(server, { queue });
    await commitReaches(kafka, queue, 300);
    expect(numbers(worker.leases)).toEqual(range(300));
    expect(worker.leases.filter(({ attempt, value }) => attempt !== 2 || value?.length !== 10_000)).toEqual([]);
  });

  test("Peek sees remote records", async () => {
    const queue = await remoteTopic(20, 10);
    const server = await serveOn(kafka.brokers, queue, { startFrom: "latest" });
    const { records, nextOffset } = await server.admin.peek({ queue, offset: 5n });
    expect([numbers(records), nextOffset]).toEqual([range(10, 5), 15n]);
  });

  test("ListDeadLetters sees remote records", async () => {
    const { queue, server } = await remoteDeadLetters(5);
    expect(await deadLetters(server, queue)).toEqual(range(5));
  });

  test("Redrive sees remote records", async () => {
    const { queue, server } = await remoteDeadLetters(5);
    expect(await server.admin.redrive({ queue, all: true })).toMatchObject({ count: 5n, more: false });
    expect(numbers(await acker(server, { queue }).got(5))).toEqual(range(5));
  });
});
