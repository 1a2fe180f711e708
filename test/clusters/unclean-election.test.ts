import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, idleBecause, ids, numberOf, Puller } from "../support/puller.js";
import { launch, restart, serveOn } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, range, until } from "../support/until.js";
import { commitReaches, finish, numbers, warned, warnings } from "./support/checks.js";
import { startTwoBrokers, type TwoBrokers } from "./support/two-brokers.js";

let cluster: TwoBrokers;
let kafka: TwoBrokers["kafka"];
/** The messages that take offsets 10 to 29 after the cut. */
const NEW = range(20, 100);

beforeAll(async () => {
  cluster = await startTwoBrokers({ "replica.lag.time.max.ms": 3000, "unclean.leader.election.interval.ms": 500 });
  kafka = cluster.kafka;
  // Only broker 1 is ever killed, so the commits outlive each cut.
  await kafka.createTopic({ topic: "__consumer_offsets", placement: [[0]], settings: { "cleanup.policy": "compact" } });
});
afterAll(() => cluster.stop());
beforeEach(() => cluster.heal());

/** Ten messages that both brokers have, led by broker 1. */
async function copiedTopic() {
  const topic = await kafka.createTopic({ placement: [[1, 0]], settings: { "unclean.leader.election.enable": true } });
  await kafka.fill(topic, 10);
  await cluster.reaches(topic, { leader: 1, inSync: 2 });
  return topic;
}

/** A server that has finished offsets 0 to 19, but for `open`. Only the leader has those from 10. */
async function beforeTheCut(open: number[], policy = {}, sessionTimeout = "3s") {
  const queue = await copiedTopic();
  cluster.brokers[1].copying.silent = true;
  // The follower drops out only once it has fallen behind, and this write waits for that.
  await kafka.fill(queue, 10, { from: 10 });
  await cluster.reaches(queue, { leader: 1, inSync: 1 });
  const server = await serveOn(kafka.brokers, queue, { lease: "10m", ...policy }, { kafka: { sessionTimeout } });
  const leases = await new Puller(server, { queue, maxMessages: 20, limit: 20n }).got(20);
  await finish(
    server,
    leases.filter((lease) => !open.includes(numberOf(lease))),
  );
  return { queue, server, held: leases.filter((lease) => open.includes(numberOf(lease))) };
}

async function cutAndGrow(queue: string) {
  await cluster.brokers[1].node.kill();
  await cluster.reaches(queue, { leader: 0 });
  await eventually(async () => expect(await kafka.call("endOffset", { topic: queue })).toBe(10));
  await kafka.fill(queue, NEW.length, { from: NEW[0] });
}

/** Ways in which a server misses the moment at which the log is short. Each gives the server that goes on. */
const ABSENCES = {
  async frozen(server: ServerProcess, queue: string) {
    server.child.kill("SIGSTOP");
    await cutAndGrow(queue);
    server.child.kill("SIGCONT");
    return server;
  },
  async expelled(server: ServerProcess, queue: string) {
    server.child.kill("SIGSTOP");
    await cutAndGrow(queue);
    await until(async () => (await kafka.call("group", { group: `sublet.${queue}` })).members.length === 0);
    server.child.kill("SIGCONT");
    return server;
  },
  async stopped(server: ServerProcess, queue: string) {
    await server.signal("SIGTERM");
    await cutAndGrow(queue);
    return launch(server.options);
  },
};

test.each([
  { how: "frozen within its session", absence: ABSENCES.frozen, sessionTimeout: "2m" },
  { how: "frozen past its session", absence: ABSENCES.expelled, sessionTimeout: "3s" },
  { how: "stopped", absence: ABSENCES.stopped, sessionTimeout: "3s" },
])("a log is cut and grows while the server is $how: reused offsets are delivered", async (each) => {
  const { queue, server: first, held } = await beforeTheCut([3, 15], {}, each.sessionTimeout);
  const [belowTheCut, cutOff] = held;
  const server = await each.absence(first, queue);

  const worker = acker(server, { queue }, ({ offset }) => offset === cutOff.offset);
  // The open message below the cut may keep its lease or go out again.
  const delivered = () => numbers(worker.leases).filter((number) => number !== 3);
  await eventually(() => expect(delivered()).toEqual(NEW));
  await warned(server, /was cut/);

  expect((await server.dispatch.ack({ leaseIds: [cutOff.id] })).failures).toMatchObject([{ leaseId: cutOff.id }]);
  const { failures } = await server.dispatch.ack({ leaseIds: [belowTheCut.id] });
  if (failures.length > 0) await eventually(() => expect(numbers(worker.leases)).toContain(3));
  await commitReaches(kafka, queue, 15);
  await finish(
    server,
    worker.leases.filter(({ offset }) => offset === cutOff.offset),
  );
  await commitReaches(kafka, queue, 30);
  expect(delivered()).toEqual(NEW);
});

test("a log is cut below the commit of a server that crashed with nothing open: reused offsets are delivered", async () => {
  const { queue, server: first } = await beforeTheCut([]);
  await first.signal("SIGKILL");
  await cutAndGrow(queue);

  const server = await launch(first.options);
  const worker = acker(server, { queue });
  await commitReaches(kafka, queue, 30);
  expect(numbers(worker.leases)).toEqual(NEW);
  await warned(server, /was cut/);
});

test.each([
  { how: "frozen", absence: ABSENCES.frozen, sessionTimeout: "2m" },
  { how: "stopped", absence: ABSENCES.stopped, sessionTimeout: "3s" },
])("with onOffsetOutOfRange: fail, a cut while the server is $how stops the partition until a Seek", async (each) => {
  const { queue, server: first } = await beforeTheCut([], { onOffsetOutOfRange: "fail" }, each.sessionTimeout);
  const server = await each.absence(first, queue);

  const worker = acker(server, { queue });
  expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toMatch(/was cut/);
  expect(ids(worker.leases)).toEqual([]);

  const target = { case: "offsets" as const, value: { partitions: [{ offset: 10n }] } };
  expect((await server.admin.seek({ queue, target })).partitions).toMatchObject([{ offset: 10n, error: "" }]);
  await commitReaches(kafka, queue, 30);
  expect(numbers(worker.leases)).toEqual(NEW);
});

test("a clean change of leader repeats nothing and keeps leases, in a running server and in a stopped one", async () => {
  const start = async () => {
    const queue = await copiedTopic();
    const server = await serveOn(kafka.brokers, queue, { lease: "10m", onOffsetOutOfRange: "fail" });
    const leases = await new Puller(server, { queue, limit: 10n }).got(10);
    await finish(server, leases.toSpliced(3, 1));
    return { queue, server, held: leases[3] };
  };
  const [running, stopped] = [await start(), await start()];
  await stopped.server.signal("SIGTERM");
  for (const { queue } of [running, stopped]) await cluster.reaches(queue, { leader: 1, inSync: 2 });
  await cluster.brokers[1].node.kill();
  for (const { queue } of [running, stopped]) {
    await cluster.reaches(queue, { leader: 0 });
    await kafka.fill(queue, 10, { from: 10 });
  }
  stopped.server = await restart(stopped.server, "SIGTERM");

  for (const { queue, server, held } of [running, stopped]) {
    const worker = acker(server, { queue });
    await worker.got(10);
    await finish(server, [held]);
    await commitReaches(kafka, queue, 20);
    expect([numbers(worker.leases), warnings(server, /was cut/)]).toEqual([range(10, 10), []]);
  }
});
