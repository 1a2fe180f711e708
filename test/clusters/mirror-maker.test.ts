import { delimiter } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { uniqueName } from "../support/java-client.js";
import { acker, numberOf, Puller } from "../support/puller.js";
import { serveOn } from "../support/serve.js";
import { eventually, range, until } from "../support/until.js";
import { finish, numbers, warned } from "./support/checks.js";
import { type Broker, JavaProgram, kafkaJar, START_TIMEOUT_MS, startBroker } from "./support/java.js";

const MIRROR_MAKER_VERSION = "3.9.1";
const [FINISHED, IN_ALL] = [1000, 1040];
let source: Broker;
let target: Broker;
let classPath: string;

beforeAll(async () => {
  const mirror = [
    await kafkaJar("connect-mirror", MIRROR_MAKER_VERSION),
    await kafkaJar("connect-mirror-client", MIRROR_MAKER_VERSION),
  ];
  classPath = [await kafkaClassPath(MIRROR_MAKER_VERSION), ...mirror].join(delimiter);
  [source, target] = await Promise.all([startBroker(), startBroker()]);
});
afterAll(() => Promise.all([source.stop(), target.stop()]));

/** Copies one topic and its queue's offsets. Resolves once the copy has its first message. */
async function startMirrorMaker(topic: string, policy: string) {
  // Its own topics are named after the source's alias, so a new alias gives each test a fresh start.
  const from = uniqueName("from");
  const copy = policy === "IdentityReplicationPolicy" ? topic : `${from}.${topic}`;
  const program = new JavaProgram(classPath, "org.apache.kafka.connect.mirror.MirrorMaker");
  onTestFinished(() => program.destroy());
  const copies = ["", "checkpoints.topic.", "heartbeats.topic.", "offset-syncs.topic."];
  const stores = ["offset.storage.", "status.storage.", "config.storage."];
  const properties = {
    clusters: `${from},to`,
    [`${from}.bootstrap.servers`]: source.kafka.brokers,
    "to.bootstrap.servers": target.kafka.brokers,
    [`${from}->to.enabled`]: true,
    topics: topic,
    groups: `sublet.${topic}`,
    "replication.policy.class": `org.apache.kafka.connect.mirror.${policy}`,
    "sync.group.offsets.enabled": true,
    "sync.group.offsets.interval.seconds": 1,
    "emit.checkpoints.interval.seconds": 1,
    "refresh.groups.interval.seconds": 1,
    "emit.heartbeats.enabled": false,
    "sync.topic.acls.enabled": false,
    "offset.lag.max": 0,
    "offset.flush.interval.ms": 500,
    "offset.storage.partitions": 1,
    "status.storage.partitions": 1,
    "plugin.discovery": "service_load",
    ...Object.fromEntries([...copies, ...stores].map((prefix) => [`${prefix}replication.factor`, 1])),
  };
  await program.start(properties, async () => (await target.kafka.call("endOffset", { topic: copy })) > 0);
  return { copy, stop: () => program.stop() };
}

test.each([
  { what: "the same name and offsets", policy: "IdentityReplicationPolicy", removed: 0 },
  { what: "the same name and other offsets", policy: "IdentityReplicationPolicy", removed: 25 },
  { what: "another name", policy: "DefaultReplicationPolicy", removed: 0 },
])("after a failover to a copy with $what, the queue goes on from the copied commit", async ({ policy, removed }) => {
  // Message i comes to be at offset i of the copy, and at offset i + removed of the source.
  const queue = await source.kafka.topicWith(removed);
  await source.kafka.call("deleteRecords", { topic: queue, offset: removed });
  await source.kafka.fill(queue, FINISHED);
  const first = await serveOn(source.kafka.brokers, queue, { lease: "1h" });
  const holder = new Puller(first, { queue, maxMessages: IN_ALL });
  await finish(first, await holder.got(FINISHED));

  const mirror = await startMirrorMaker(queue, policy);
  const copied = (end: number) =>
    eventually(
      async () => expect(await target.kafka.call("endOffset", { topic: mirror.copy })).toBe(end),
      START_TIMEOUT_MS,
    );
  await copied(FINISHED);
  // Finishes above the commit, which must not be taken to mean other messages in the copy.
  await source.kafka.fill(queue, IN_ALL - FINISHED, { from: FINISHED });
  const isUnfinished = (number: number) => number >= FINISHED && number % 2 === 0;
  await finish(
    first,
    (await holder.got(IN_ALL)).slice(FINISHED).filter((lease) => !isUnfinished(numberOf(lease))),
  );
  await first.signal("SIGKILL");
  await copied(IN_ALL);
  const commit = async () => (await target.kafka.commits(`sublet.${queue}`))[`${mirror.copy}-0`];
  // MirrorMaker's translation may fall a little short, and never passes the source's commit.
  await until(async () => (await commit())?.offset > FINISHED * 0.9, START_TIMEOUT_MS);
  await mirror.stop();
  const translated = await commit();
  expect(translated.metadata).not.toBe("");

  const server = await serveOn(target.kafka.brokers, queue, { topics: [mirror.copy] });
  const worker = acker(server, { queue });
  await eventually(async () => expect((await commit()).offset).toBe(IN_ALL));
  const delivered = numbers(worker.leases);
  expect(delivered.filter((number) => number < translated.offset).length, "finished jobs that ran again").toBe(0);
  expect(delivered.filter(isUnfinished)).toEqual(range(IN_ALL).filter(isUnfinished));
  await warned(server, /copied from another/);
});
