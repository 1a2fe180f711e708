import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { describe, expect, test } from "vitest";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { Api, type Cap } from "../support/kafka-proxy.js";
import { gate } from "../support/library.js";
import { acker, idleBecause, ids, numberOf, Puller } from "../support/puller.js";
import { balanced } from "../support/replicas.js";
import { failureOf, type User, useSecuredBroker } from "../support/secured-broker.js";
import { restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, range, sorted, until } from "../support/until.js";

// After each test, the broker's hooks fail it if a request was above its cap.
const newUser = useSecuredBroker();

const FLOORS = new Map([
  // Kafka lists v0 for the sake of old librdkafka, but takes none below v3.
  [Api.Produce, 3],
  // The first that can say not to create a topic, and the first that knows of transactions.
  [Api.Metadata, 4],
  [Api.ListOffsets, 2],
  // The first that can ask for a transaction's coordinator, and the first with a rebalance timeout.
  [Api.FindCoordinator, 1],
  [Api.JoinGroup, 1],
  // After v0, SASL's messages go outside Kafka's framing.
  [Api.SaslHandshake, 1],
]);
const aboveLowest =
  (steps: number): Cap =>
  (api, lowest) =>
    (FLOORS.get(api) ?? lowest) + steps;
const only =
  (capped: Api, version: number): Cap =>
  (api, _, highest) =>
    api === capped ? version : highest;
const NO_TOPIC_IDS = only(Api.Metadata, 9);

const SETTINGS = { kafka: { sessionTimeout: "20s" }, shutdownGrace: "10s" };
const START_MS = Date.now() - 3_600_000;
const numbers = ({ leases }: Puller) => sorted(leases.map(numberOf));

/** A user whose queue has the messages 0 to 5, a second apart, with partitions taking turns. */
async function prepare(cap: Cap, partitions = 1) {
  const user = newUser();
  user.proxy.cap = cap;
  await Promise.all([user.kafka.createTopic({ topic: user.queue, partitions }), user.allowEverything()]);
  await user.kafka.produce(
    user.queue,
    range(6).map((n) => ({ value: String(n), partition: n % partitions, timestampMs: START_MS + n * 1000 })),
  );
  return user;
}

const drained = (server: ServerProcess, queue: string) =>
  eventually(async () => expect(await server.lag(queue)).toMatchObject({ totalBacklog: 0 }));

/** Acks all but 0 and 3, which are ready again. */
async function ackSparsely(server: ServerProcess, queue: string) {
  const leases = await new Puller(server, { queue, limit: 6n }).got(6);
  const [open, done] = [true, false].map((isOpen) =>
    ids(leases.filter((lease) => (numberOf(lease) % 3 === 0) === isOpen)),
  );
  expect((await server.dispatch.nack({ leaseIds: open, action: NackAction.RELEASE })).failures).toEqual([]);
  expect((await server.dispatch.ack({ leaseIds: done, waitForCommit: true })).failures).toEqual([]);
}

/** Everything that makes Sublet send Kafka a request. Gives the server, which is still running. */
async function mainPath(user: User) {
  const { queue, kafka } = user;
  const first = await user.serve({}, SETTINGS);
  await ackSparsely(first, queue);
  const server = await restart(first, "SIGTERM");
  const { admin, dispatch } = server;
  const worker = acker(server, { queue }, (lease) => lease.topic === queue && numberOf(lease) === 3);
  await worker.got(2);
  expect(numbers(worker)).toEqual([0, 3]);

  const doomed = worker.leases.filter((lease) => numberOf(lease) === 3);
  await dispatch.nack({ leaseIds: ids(doomed), action: NackAction.REJECT });
  await drained(server, queue);
  expect((await admin.listDeadLetters({ queue })).deadLetters).toHaveLength(1);
  expect((await admin.redrive({ queue, all: true })).count).toBe(1n);
  await worker.got(3);
  expect((await admin.listDeadLetters({ queue })).deadLetters).toEqual([]);

  await admin.pauseQueue({ queue });
  for (const [n, atomic] of [false, true].entries()) {
    const messages = [{ value: Buffer.from(String(6 + n)) }];
    expect((await dispatch.publish({ topic: queue, messages, atomic })).results).toMatchObject([{ error: "" }]);
  }
  await idleBecause(server, queue, IdleReason.PAUSED);
  await admin.resumeQueue({ queue });
  await worker.got(5);
  await drained(server, queue);
  expect(numbers(worker)).toEqual([0, 3, 3, 6, 7]);
  expect(sorted((await kafka.consume(queue)).map(({ value }) => numberOf({ value })))).toEqual(range(8));

  const { partitions } = await admin.seek({ queue, target: { case: "time", value: timestampFromMs(START_MS + 3500) } });
  expect(partitions.filter(({ error }) => error !== "")).toEqual([]);
  const replayed = () => worker.leases.slice(5).filter(({ topic }) => topic === queue);
  await eventually(() => expect(sorted(replayed().map(numberOf))).toEqual([4, 5, 6, 7]));
  await drained(server, queue);
  worker.close();
  return server;
}

describe.each([
  ["Metadata stops at v9", NO_TOPIC_IDS],
  ["every request stops at the lowest version that Sublet can use", aboveLowest(0)],
])("when %s", (_, cap) => {
  test("the main path works", async () => {
    const server = await mainPath(await prepare(cap, 2));
    expect(server.logs.filter(({ level }) => level === "error")).toEqual([]);
  });

  test("two replicas share a queue, and one takes over from the other", async () => {
    const user = await prepare(cap, 2);
    const { queue } = user;
    const servers = await Promise.all(range(2).map(() => user.serve({}, SETTINGS)));
    await balanced(servers, queue);
    const worker = acker(servers[0], { queue });
    await worker.got(6);
    await drained(servers[0], queue);
    expect(await servers[1].signal("SIGTERM")).toBe(0);
    expect(await user.members()).toHaveLength(1);
    await user.kafka.fill(queue, 4, { from: 6 });
    await worker.got(10);
    await drained(servers[0], queue);
    expect(numbers(worker)).toEqual(range(10));
  });
});

test("the main path works at every version between the lowest and the one that Sublet prefers", {
  timeout: 600_000,
}, async () => {
  const lowest = new Map<Api, number>();
  const run = async (cap: Cap) => {
    const user = await prepare(cap);
    expect(await (await mainPath(user)).signal("SIGTERM")).toBe(0);
    return user.proxy.requests;
  };
  const preferred = await run((api, low, highest) => {
    lowest.set(api, aboveLowest(0)(api, low, highest));
    return highest;
  });
  const span = preferred.reduce((most, { api, version }) => Math.max(most, version - (lowest.get(api) ?? 0)), 0);
  expect(span).toBeGreaterThan(1);
  // Every request takes a step at once, so the runs are as few as the longest way up.
  for (const steps of range(span - 1, 1)) {
    await run(aboveLowest(steps)).catch((cause) => {
      throw new Error(`at ${steps} above the lowest versions`, { cause });
    });
  }
});

test("where JoinGroup has no static members, the server says so and joins without its id", async () => {
  const user = await prepare(only(Api.JoinGroup, 4));
  const server = await user.serve({}, SETTINGS);
  await server.logged(/kafka.instanceId .* is not used from now on, since Kafka does not take it/);
  await acker(server, { queue: user.queue }).got(6);
  await drained(server, user.queue);
});

describe("with no topic ids, a topic that is made again is read from its start", () => {
  async function readToEnd() {
    const user = await prepare(NO_TOPIC_IDS);
    const server = await user.serve({}, { kafka: { ...SETTINGS.kafka, requestTimeout: "60s" } });
    const worker = acker(server, { queue: user.queue });
    await user.committed(6);
    const makeAgain = async (count: number) => {
      await until(() => user.kafka.createTopic({ topic: user.queue }));
      await user.kafka.fill(user.queue, count, { from: 100 });
    };
    return { user, server, worker, makeAgain };
  }

  /** The server learns nothing of any topic while `change` runs. */
  async function unseen({ proxy }: User, change: () => Promise<void>) {
    const changed = gate();
    proxy.intercept = async ({ api }, forward) => {
      if (api === Api.Fetch || api === Api.Metadata || api === Api.ListOffsets) await changed.opened;
      return forward();
    };
    proxy.cutConnections();
    await change().finally(changed.open);
  }

  test("if the server saw it gone, although it is now longer than before", async () => {
    const { user, server, worker, makeAgain } = await readToEnd();
    await user.kafka.call("deleteTopic", { topic: user.queue });
    await eventually(async () => expect((await server.readyz()).text).toContain("does not exist"));
    await unseen(user, () => makeAgain(10));
    await user.committed(10);
    expect(numbers(worker)).toEqual([...range(6), ...range(10, 100)]);
  });

  test("if the server never saw it gone, and it is now shorter than before", async () => {
    const { user, worker, makeAgain } = await readToEnd();
    await unseen(user, async () => {
      await user.kafka.call("deleteTopic", { topic: user.queue });
      await makeAgain(3);
    });
    await user.committed(3);
    expect(numbers(worker)).toEqual([...range(6), ...range(3, 100)]);
  });
});

describe("when topics gain ids", () => {
  const running = async ({ proxy, queue }: User, server: ServerProcess) => {
    proxy.liftCap();
    // A second look means that the answer to the first has been acted on.
    await until(() => proxy.seen(Api.Metadata, `redrive.${queue}`).filter(({ version }) => version >= 10).length >= 2);
    return server.ready();
  };
  const stopped = async (user: User, server: ServerProcess) => {
    await server.signal("SIGTERM");
    user.proxy.liftCap();
    return user.serve({}, SETTINGS);
  };

  describe.each([
    ["while the server runs", running],
    ["across a restart", stopped],
  ])("%s", (_, upgrade) => {
    test("no finished message is repeated", async () => {
      const user = await prepare(NO_TOPIC_IDS);
      const { queue } = user;
      const before = await user.serve({}, SETTINGS);
      await ackSparsely(before, queue);
      const server = await upgrade(user, before);
      const worker = acker(server, { queue });
      await user.committed(6);
      expect(numbers(worker)).toEqual([0, 3]);

      const after = acker(await restart(server, "SIGTERM"), { queue });
      await user.kafka.fill(queue, 1, { from: 6 });
      await user.committed(7);
      expect(numbers(after)).toEqual([6]);
    });

    test("a dead letter that was redriven is neither listed nor delivered again", async () => {
      const user = await prepare(NO_TOPIC_IDS);
      const { queue } = user;
      const before = await user.serve({}, SETTINGS);
      const worker = acker(before, { queue }, (lease) => lease.topic === queue && numberOf(lease) === 0);
      const [doomed] = await worker.got(6);
      await before.dispatch.nack({ leaseIds: [doomed.id], action: NackAction.REJECT });
      await user.committed(6);
      expect((await before.admin.redrive({ queue, all: true })).count).toBe(1n);
      await worker.got(7);
      await drained(before, queue);
      worker.close();

      const server = await upgrade(user, before);
      const after = acker(server, { queue });
      expect((await server.admin.listDeadLetters({ queue })).deadLetters).toEqual([]);
      expect((await server.admin.redrive({ queue, all: true })).count).toBe(0n);
      await drained(server, queue);
      expect(after.leases).toEqual([]);
    });
  });
});

describe("a broker that is too old for a request is reported with the request's name", () => {
  test.each([
    ["Metadata", 3],
    ["Fetch", 3],
    ["ListOffsets", 1],
    ["FindCoordinator", 0],
    ["JoinGroup", 0],
  ] as const)("%s v%i", async (name, version) => {
    const server = await (await prepare(only(Api[name], version))).launch();
    await eventually(async () => expect((await server.readyz()).text).toMatch(new RegExp(`\\b${name}\\b`)));
  });

  test("Produce v2", async () => {
    const user = await prepare(only(Api.Produce, 2));
    const { dispatch } = await user.serve();
    expect(await failureOf(dispatch.publish({ topic: user.queue, messages: [{}] }))).toMatch(/\bProduce\b/);
  });
});

test("dead letters that were handled with no topic ids hide none of a later topic's", async () => {
  const user = newUser();
  const { kafka, queue, proxy } = user;
  proxy.cap = (api, _, highest) => (api === Api.Metadata ? 9 : highest);
  await Promise.all([user.fillQueue(3), user.allowEverything()]);
  const server = await user.serve();
  new Puller(server, { queue }, (leases) => server.dispatch.nack({ leaseIds: ids(leases), action: NackAction.REJECT }));
  await user.committed(3);
  await server.admin.discardDeadLetters({ queue, all: true });
  await kafka.call("deleteTopic", { topic: user.deadLetterTopic });
  await until(() => kafka.createTopic({ topic: user.deadLetterTopic }));
  await kafka.fill(queue, 4);
  await user.committed(7);
  expect((await server.admin.listDeadLetters({ queue })).deadLetters.length).toBeGreaterThanOrEqual(4);
});
