import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, LeaseFailureReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { runChaos } from "../chaos/run-chaos.js";
import { parseSeed } from "../chaos/setup.js";
import { acker, idleBecause, ids, numberOf, offsets, Puller, text } from "../support/puller.js";
import { restart, serveOn } from "../support/serve.js";
import { StoredState, scatter, scattered, TOTAL } from "../support/spilling.js";
import { startThreeBrokers } from "../support/three-brokers.js";
import { eventually, range, sorted, until } from "../support/until.js";

let cluster: Awaited<ReturnType<typeof startThreeBrokers>>;
let kafka: typeof cluster.kafka;
const OFFSET_COMMIT = 8;
const PRODUCE = 0;

beforeAll(async () => {
  cluster = await startThreeBrokers();
  kafka = cluster.kafka;
  return undefined;
});
afterAll(() => cluster.stop());
beforeEach(() => cluster.heal());

const serve = (queue: string, policy = {}) =>
  serveOn(cluster.addresses, queue, { lease: "10m", ...policy }, { kafka: { requestTimeout: "3s" } });
const spread = () =>
  kafka.createTopic({
    placement: [
      [0, 1, 2],
      [1, 2, 0],
      [2, 0, 1],
    ],
  });
const drained = (queue: string, partitions: number, each: number) =>
  eventually(async () => expect(await kafka.committed(queue, partitions)).toEqual(range(partitions).map(() => each)));
const isCall = (bytes: Buffer, apiKey: number) =>
  bytes.length > 8 && bytes.readInt32BE(0) === bytes.length - 4 && bytes.readInt16BE(4) === apiKey;

test("the coordinator, which also leads a partition, is killed: leases survive, and nothing repeats", async () => {
  const queue = await spread();
  await kafka.fill(queue, 3);
  const server = await serve(queue);
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  const held = await worker.got(3);
  await cluster.brokers[await cluster.coordinator()].node.kill();

  await kafka.fill(queue, 300, { from: 3 });
  await worker.got(303);
  await until(
    async () => (await server.dispatch.ack({ leaseIds: ids(held), waitForCommit: true })).failures.length === 0,
  );
  await drained(queue, 3, 101);
  expect([sorted(worker.leases.map(numberOf)), worker.lost]).toEqual([range(303), []]);
});

test("a leader is killed and a partition has none: the rest flows, the server says which, and it resumes", async () => {
  const safe = await cluster.coordinator();
  const doomed = (safe + 1) % 3;
  const lone = await kafka.createTopic({ placement: [[doomed], [safe]], settings: { "min.insync.replicas": 1 } });
  const copied = await kafka.createTopic({ placement: [[doomed, safe, (safe + 2) % 3]] });
  await kafka.fill(copied, 1);
  const queues = { [lone]: { topics: lone }, [copied]: { topics: copied, lease: "10m" } };
  const server = await serveOn(cluster.addresses, lone, {}, { queues });
  const [first, second] = [
    acker(server, { queue: lone }),
    acker(server, { queue: copied }, ({ offset }) => offset === 0n),
  ];
  const held = await second.got(1);
  await cluster.brokers[doomed].node.kill();

  await until(
    async () => (await idleBecause(server, lone, IdleReason.KAFKA_UNREACHABLE)) === `${lone}-0 has no leader`,
  );
  await kafka.produce(lone, [{ partition: 1 }]);
  await kafka.fill(copied, 1);
  await Promise.all([first.got(1), second.got(2)]);
  expect((await server.dispatch.extend({ leaseIds: ids(held) })).failures).toEqual([]);
  await eventually(async () =>
    expect(await server.readyz()).toEqual({ status: 200, text: expect.stringContaining("has no leader") }),
  );

  await cluster.heal();
  await kafka.produce(lone, [{ partition: 0 }]);
  await drained(lone, 2, 1);
  await idleBecause(server, lone, IdleReason.CAUGHT_UP);
});

test("all of Kafka goes down and comes back, and a server stops cleanly meanwhile", async () => {
  const [queue, other] = [await spread(), await spread()];
  await kafka.fill(queue, 3);
  const [server, stopping] = await Promise.all([serve(queue), serve(other)]);
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  const held = await worker.got(3);
  await Promise.all(cluster.brokers.map(({ node }) => node.kill()));

  await idleBecause(server, queue, IdleReason.KAFKA_UNREACHABLE);
  await eventually(async () =>
    expect(await server.readyz()).toEqual({ status: 503, text: expect.stringContaining("unreachable") }),
  );
  expect((await server.lag(queue)).totalBacklog).toBe(3);
  expect((await server.admin.explain({ queue })).cause).toBe(Cause.KAFKA_UNREACHABLE);
  expect(await stopping.signal("SIGTERM")).toBe(0);
  const [{ failures }] = await Promise.all([
    server.dispatch.ack({ leaseIds: ids(held), waitForCommit: true }),
    cluster.brokers[0].node.start(),
  ]);
  expect(failures.map(({ reason }) => reason)).toEqual(held.map(() => LeaseFailureReason.NOT_COMMITTED));

  await cluster.heal();
  await kafka.fill(queue, 3, { from: 3 });
  await drained(queue, 3, 2);
  expect(sorted(worker.leases.map(numberOf))).toEqual(range(6));
  await until(async () => (await server.admin.explain({ queue })).cause === Cause.CAUGHT_UP);
  await server.ready();
});

test("resets in the middle of responses lose and repeat nothing, in reads and in writes", async () => {
  const queue = await spread();
  await kafka.fill(queue, 6000, { bytes: 1000 });
  const server = await serve(queue);
  let [resets, lostAnswers] = [0, 0];
  for (const { proxy } of cluster.brokers) {
    let wrote = false;
    proxy.onRequest = (bytes) => {
      wrote ||= isCall(bytes, PRODUCE);
    };
    proxy.onResponse = (bytes) => {
      if (bytes.length > 20_000 && resets < 12) return ++resets && "reset";
      if (!wrote || !bytes.includes(queue) || bytes.length > 100) return undefined;
      wrote = false;
      return ++lostAnswers <= 3 ? "reset" : undefined;
    };
  }
  const worker = acker(server, { queue });
  await drained(queue, 3, 2000);
  const messages = range(3).map((partition) => ({ partition, value: Buffer.from(String(6000 + partition)) }));
  expect((await server.dispatch.publish({ topic: queue, messages })).results).toMatchObject(
    range(3).map(() => ({ offset: 2000n })),
  );
  await drained(queue, 3, 2001);
  expect([resets, lostAnswers > 0]).toEqual([12, true]);
  expect(sorted(worker.leases.map(numberOf))).toEqual(range(6003));
  expect(await kafka.consume(queue)).toHaveLength(6003);
});

test("a broker that goes silent is given up on and tried again, while the others flow", async () => {
  const queue = await spread();
  const server = await serve(queue);
  const worker = acker(server, { queue });
  const quiet = ((await cluster.coordinator()) + 1) % 3;
  cluster.brokers[quiet].proxy.silent = true;
  await kafka.fill(queue, 3);
  expect((await worker.got(2)).map(({ partition }) => partition)).not.toContain(quiet);
  expect(await idleBecause(server, queue, IdleReason.KAFKA_UNREACHABLE)).toContain("no answer in");
  // The old connections are left hanging, so only new ones can work.
  cluster.brokers[quiet].proxy.silent = false;
  await drained(queue, 3, 1);
});

test("a server that cannot reach the coordinator stops leasing, and goes on when it can", async () => {
  const coordinator = await cluster.coordinator();
  const queue = await kafka.createTopic({ placement: [range(3).map((step) => (coordinator + 1 + step) % 3)] });
  const server = await serve(queue);
  const worker = acker(server, { queue });
  cluster.brokers[coordinator].proxy.silent = true;
  await until(async () => (await kafka.call("group", { group: `sublet.${queue}` })).members.length === 0);
  await kafka.fill(queue, 1);
  await until(async () => (await server.lag(queue)).partitions[0].ready === 1);
  expect([worker.leases, (await server.readyz()).status]).toEqual([[], 503]);
  cluster.brokers[coordinator].proxy.silent = false;
  await drained(queue, 1, 1);
});

test("a server frozen past its group timeout rejoins, with its leases", async () => {
  const queue = await spread();
  await kafka.fill(queue, 3);
  const server = await serve(queue);
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  const held = await worker.got(3);
  server.child.kill("SIGSTOP");
  await until(async () => (await kafka.call("group", { group: `sublet.${queue}` })).members.length === 0);
  server.child.kill("SIGCONT");
  await kafka.fill(queue, 3, { from: 3 });
  await worker.got(6);
  expect((await server.dispatch.ack({ leaseIds: ids(held), waitForCommit: true })).failures).toEqual([]);
  await drained(queue, 3, 2);
  expect(worker.leases).toHaveLength(6);
});

test("kill -9 between the dead-letter write and the commit loses nothing", async () => {
  const queue = await kafka.topicWith(2);
  const deadLetterTopic = await kafka.createTopic();
  const server = await serve(queue, { deadLetterTopic });
  const [doomed] = await new Puller(server, { queue }).got(2);
  const { proxy } = cluster.brokers[await cluster.coordinator()];
  let written = false;
  for (const each of cluster.brokers) {
    each.proxy.onRequest = (bytes) => {
      written ||= isCall(bytes, PRODUCE);
      // The offset stands after the topic's name, the count of partitions and the partition.
      const movesOn =
        isCall(bytes, OFFSET_COMMIT) && bytes.readBigInt64BE(bytes.lastIndexOf(queue) + queue.length + 8) > 0n;
      proxy.silent ||= movesOn;
    };
  }
  await server.dispatch.nack({ leaseIds: [doomed.id], action: NackAction.REJECT });
  await until(() => proxy.silent);
  await server.signal("SIGKILL");
  await cluster.heal();
  expect([
    written,
    (await kafka.consume(deadLetterTopic)).map(({ value }) => text(value)),
    await kafka.committed(queue),
  ]).toEqual([true, ["0"], [0]]);

  // The message is still open. It is written again if a commit had told of its reject, and is otherwise leased again.
  const worker = acker(await restart(server, "SIGKILL"), { queue });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([2]));
  const again = (await kafka.consume(deadLetterTopic)).slice(1).map(({ value }) => Number(text(value)));
  expect([...again, ...offsets(worker.leases)]).toEqual([0, 1]);
});

test("a batch that fails its CRC stops its own partition, and goes on once it reads right", async () => {
  const queue = await spread();
  await kafka.produce(queue, [{ partition: 0, value: "fine" }]);
  await kafka.produce(
    queue,
    range(3).map((partition) => ({ partition, value: partition === 0 ? "fragile" : "fine" })),
  );
  for (const { proxy } of cluster.brokers) {
    proxy.onResponse = (bytes) => {
      if (bytes.includes("fragile")) bytes.write("F", bytes.indexOf("fragile"));
    };
  }
  const server = await serve(queue);
  const worker = acker(server, { queue });
  await drained(queue, 3, 1);
  expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toBe(
    `${queue}-0 is stopped at offset 1, at a batch that cannot be read: its CRC does not match`,
  );
  await cluster.heal();
  expect((await worker.got(4)).map(({ value }) => text(value))).toEqual(["fine", "fine", "fine", "fragile"]);
});

test("the state topic gets the copies and the min.insync.replicas of its source, not the cluster's", async () => {
  const queue = await kafka.createTopic({ placement: [[0, 1]], settings: { "min.insync.replicas": 1 } });
  await kafka.fill(queue, TOTAL);
  const { namespace, topic } = new StoredState(kafka, "durable", queue);
  const server = await serveOn(cluster.addresses, queue, { lease: "10m" }, { namespace });
  await scattered(server, scatter(server, queue));
  await eventually(async () => {
    expect(await kafka.call("describe", { topic })).toMatchObject([{ inSync: 2 }]);
    expect(await kafka.call("settings", { topic })).toMatchObject({ "min.insync.replicas": "1" });
  });
});

test("a short chaos run breaks no promise", { timeout: 400_000 }, async () => {
  const seed = parseSeed(process.env.CHAOS_SEED ?? "8");
  const verdict = await runChaos(cluster, seed, ["replica killed", "clean stop"]);
  expect(verdict, `seed ${seed}`).toMatchObject({ unfinished: 0, violations: [] });
  expect(verdict.deadLetters).toBeGreaterThan(0);
});
