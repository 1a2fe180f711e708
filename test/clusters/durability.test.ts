import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, idleBecause } from "../support/puller.js";
import { launch, serveOn } from "../support/serve.js";
import { eventually, until } from "../support/until.js";
import { commitReaches, deadLetters, numbers, reject, warned, warnings } from "./support/checks.js";
import { startTwoBrokers, type TwoBrokers } from "./support/two-brokers.js";

let cluster: TwoBrokers;
let kafka: TwoBrokers["kafka"];

beforeAll(async () => {
  cluster = await startTwoBrokers({ "default.replication.factor": 1 });
  kafka = cluster.kafka;
});
afterAll(() => cluster.stop());
beforeEach(async () => {
  await cluster.heal();
  await cluster.reaches("__consumer_offsets", { inSync: 2 });
});

/** A source of two messages, with a namespace to itself so that it has its own control topic. */
async function source(copies: number[], settings = {}) {
  const queue = await kafka.createTopic({ placement: [copies], settings });
  await kafka.fill(queue, 2);
  const namespace = uniqueName("n");
  const own = {
    deadLetter: `${queue}.dlq`,
    control: `_${namespace}.control`,
    redrive: `_${namespace}.redrive.${queue}`,
  };
  const serve = (more = {}) => serveOn(kafka.brokers, queue, { group: `sublet.${queue}` }, { namespace, kafka: more });
  return { queue, own, serve };
}

/** Has a server make all three of its topics. It leaves one dead letter, and one redriven message finished. */
async function useOwnTopics({ queue, serve }: Awaited<ReturnType<typeof source>>, settings = {}) {
  const server = await serve(settings);
  await reject(kafka, server, queue, 2);
  expect((await server.admin.redrive({ queue, all: true, limit: 1 })).count).toBe(1n);
  const worker = acker(server, { queue });
  await worker.got(1);
  await until(async () => (await server.lag(queue)).totalLag === 0);
  worker.close();
  return server;
}

/** With both brokers up, every copy comes to be in sync. */
const haveCopies = (topics: Record<string, string>, copies: number, minInSync: number) =>
  eventually(async () => {
    const found: Record<string, object> = {};
    for (const [role, topic] of Object.entries(topics)) {
      found[role] = {
        copies: (await kafka.call("describe", { topic }))[0].inSync,
        minInSync: Number((await kafka.call("settings", { topic }))["min.insync.replicas"]),
      };
    }
    expect(found).toEqual(Object.fromEntries(Object.keys(topics).map((role) => [role, { copies, minInSync }])));
  });

test("Sublet's topics get the copies and the min.insync.replicas of their source", async () => {
  const made = await source([0, 1], { "min.insync.replicas": 2 });
  const server = await useOwnTopics(made);
  await haveCopies(made.own, 2, 2);
  expect(warnings(server, /fewer copies/)).toEqual([]);
});

test("a control topic that a pause makes gets the copies of the source", async () => {
  const { queue, own, serve } = await source([0, 1], { "min.insync.replicas": 2 });
  await (await serve()).admin.pauseQueue({ queue });
  await haveCopies({ control: own.control }, 2, 2);
});

test("kafka.replicationFactor gives more copies than the source has", async () => {
  const made = await source([0]);
  await useOwnTopics(made, { replicationFactor: 2 });
  await haveCopies(made.own, 2, 1);
});

test("kafka.replicationFactor gives fewer copies than the source needs in sync, and the topics take writes", async () => {
  const made = await source([0, 1], { "min.insync.replicas": 2 });
  await useOwnTopics(made, { replicationFactor: 1 });
  await haveCopies(made.own, 1, 1);
});

test.each(["deadLetter", "control"] as const)("an existing %s topic with fewer copies is warned of", async (role) => {
  const { own, serve } = await source([0, 1]);
  const settings = { "cleanup.policy": role === "control" ? "compact" : "delete" };
  await kafka.createTopic({ topic: own[role], placement: [[0]], settings });
  expect(await warned(await serve(), /fewer copies/, own[role])).toBeDefined();
});

test("with either broker down, a restarted server keeps its pause and its dead letters, and serves", async () => {
  const made = await source([0, 1]);
  const { queue } = made;
  let server = await useOwnTopics(made);
  const topics = [queue, "__consumer_offsets", ...Object.values(made.own)];
  const inSync = () => Promise.all(topics.map(async (topic) => (await kafka.call("describe", { topic }))[0].inSync));
  const whole = await inSync();

  for (const down of [0, 1]) {
    await server.admin.pauseQueue({ queue });
    await server.signal("SIGTERM");
    await kafka.fill(queue, 1, { from: 2 + down });
    await cluster.brokers[down].node.kill();
    for (const topic of [queue, "__consumer_offsets"]) await cluster.reaches(topic, { leader: 1 - down });

    server = await (await launch(server.options)).ready();
    await idleBecause(server, queue, IdleReason.PAUSED);
    await eventually(async () => expect(await deadLetters(server, queue)).toHaveLength(1));
    await server.admin.resumeQueue({ queue });
    const worker = acker(server, { queue });
    await commitReaches(kafka, queue, 3 + down);
    expect(numbers(worker.leases)).toEqual([2 + down]);
    worker.close();

    await cluster.heal();
    for (const [index, topic] of topics.entries()) await cluster.reaches(topic, { inSync: whole[index] });
  }
});
