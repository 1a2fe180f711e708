import { Code } from "@connectrpc/connect";
import { describe, expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { Api } from "../support/kafka-proxy.js";
import { acker, idleBecause, ids, offsets, Puller, text } from "../support/puller.js";
import { failureOf, type User, useSecuredBroker } from "../support/secured-broker.js";
import { restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { ackDurably, drain, isOpen, metricOf, OPEN, scatter, scattered, TOTAL } from "../support/spilling.js";
import { eventually, range, sorted, until } from "../support/until.js";

const newUser = useSecuredBroker();

/** Matches `Write on Topic "NAME"`, with other operations beside it or not. */
const acl = (operation: string, name: string, type = "Topic") =>
  new RegExp(`${operation}[\\w ,]* on ${type} "${name.replaceAll(".", "\\.")}`);

const unreadyWith = (server: ServerProcess, problem: RegExp) =>
  eventually(async () => expect(await server.readyz()).toEqual({ status: 503, text: expect.stringMatching(problem) }));

describe("with only Read on the topic and on the group", () => {
  async function start() {
    const user = newUser();
    await Promise.all([user.fillQueue(3), user.allowReading()]);
    return { user, queue: user.queue, server: await user.serve() };
  }

  test("the server is ready and serves, across a restart too", async () => {
    const { user, queue, server } = await start();
    await acker(server, { queue }).got(3);
    await user.committed(3);
    const after = acker(await restart(server, "SIGTERM"), { queue });
    await user.kafka.fill(queue, 1);
    expect(offsets(await after.got(1))).toEqual([3]);
  });

  test("it says once that it cannot protect the topic from retention", async () => {
    const { user, queue, server } = await start();
    await acker(server, { queue }).got(3);
    await user.committed(3);
    expect((await server.logged(/cannot protect/)).msg).toMatch(acl("DescribeConfigs", queue));
    await server.signal("SIGTERM");
    expect(server.logs.filter(({ msg }) => /cannot protect/.test(String(msg)))).toHaveLength(1);
  });

  test("Publish names the missing ACL, and works once it is granted", async () => {
    const { user, queue, server } = await start();
    const publish = () => failureOf(server.dispatch.publish({ topic: queue, messages: [{}] }));
    expect(await publish()).toMatch(acl("Write", queue));
    await user.allow("Topic", queue, "Write");
    expect(await publish()).toBe("");
  });

  test("an atomic Publish names each missing ACL in turn", async () => {
    const { user, queue, server } = await start();
    const publish = () => failureOf(server.dispatch.publish({ topic: queue, messages: [{}], atomic: true }));
    expect(await publish()).toMatch(acl("Write", `${user.name}.publish.`, "TransactionalId"));
    await user.allow("TransactionalId", `${user.name}.publish.*`, "Write");
    expect(await publish()).toMatch(acl("Write", queue));
    await user.allow("Topic", queue, "Write");
    expect(await publish()).toBe("");
  });

  test("PauseQueue names the missing ACL, and the queue goes on", async () => {
    const { user, queue, server } = await start();
    expect(await failureOf(server.admin.pauseQueue({ queue }))).toMatch(acl("Write", user.controlTopic));
    await acker(server, { queue }).got(3);
    await server.ready();
  });

  test("CreateQueue names the missing ACL", async () => {
    const { user, queue, server } = await start();
    const creating = server.admin.createQueue({ queue: "second", config: { topics: [queue] } });
    expect(await failureOf(creating)).toMatch(acl("Write", user.controlTopic));
  });

  test("ListDeadLetters names the missing ACL", async () => {
    const { user, queue, server } = await start();
    expect(await failureOf(server.admin.listDeadLetters({ queue }))).toMatch(acl("Read", user.deadLetterTopic));
  });

  test("a rejected message stays open, Explain names the missing ACL, and it goes on once that is granted", async () => {
    const { user, queue, server } = await start();
    const [first] = await acker(server, { queue }, ({ offset }) => offset === 0n).got(3);
    await server.dispatch.nack({ leaseIds: ids([first]), action: NackAction.REJECT });
    await eventually(async () =>
      expect(await server.admin.explain({ queue })).toMatchObject({
        cause: Cause.BLOCKED,
        advice: expect.stringMatching(acl("Write", user.deadLetterTopic)),
      }),
    );
    await user.committed(0);

    await user.allow("Topic", user.deadLetterTopic, "Create", "Write", "Read");
    await user.committed(3);
    expect((await user.kafka.consume(user.deadLetterTopic)).map(({ value }) => text(value))).toEqual(["0"]);
  });

  test("an unknown queue is NOT_FOUND", async () => {
    const { server } = await start();
    const queue = "unknown";
    for (const call of [() => server.dispatch.receive({ queue }), () => server.admin.getLag({ queue })])
      await expect(call()).rejects.toMatchObject({ code: Code.NotFound });
    expect((await new Puller(server, { queue }).ended)?.code).toBe(Code.NotFound);
  });

  test("a control topic that becomes readable later is applied", async () => {
    const { user, queue, server } = await start();
    await user.kafka.createTopic({ topic: user.controlTopic, settings: { "cleanup.policy": "compact" } });
    await user.kafka.produce(user.controlTopic, [{ key: `paused/${queue}`, value: "true" }]);
    await user.allow("Topic", user.controlTopic, "Read");
    await idleBecause(server, queue, IdleReason.PAUSED);
    expect((await server.admin.listQueues({})).queues).toMatchObject([{ paused: true }]);
  });
});

describe("losing access to the control topic does not undo a pause", () => {
  const onOwnTopics = (user: User, change: "allow" | "revoke") =>
    user[change]("Topic", `_${user.name}.*`, "Create", "Write", "Read", "DescribeConfigs");

  async function paused() {
    const user = newUser();
    await Promise.all([user.fillQueue(3), user.allowEverything()]);
    const server = await user.serve();
    await server.admin.pauseQueue({ queue: user.queue });
    return { user, server };
  }

  async function expectPauseToHold(user: User, server: ServerProcess, status: number) {
    const { queue, proxy, controlTopic } = user;
    const worker = new Puller(server, { queue });
    await server.logged(acl("Read", controlTopic));
    const looks = proxy.seen(Api.Metadata, controlTopic).length;
    await until(() => proxy.seen(Api.Metadata, controlTopic).length > looks);
    expect(worker.leases).toEqual([]);
    await eventually(async () =>
      expect(await server.readyz()).toEqual({ status, text: expect.stringMatching(acl("Read", controlTopic)) }),
    );

    await onOwnTopics(user, "allow");
    await server.ready();
    await idleBecause(server, queue, IdleReason.PAUSED);
    expect(worker.leases).toEqual([]);
    await server.admin.resumeQueue({ queue });
    expect(offsets(await worker.got(3))).toEqual(range(3));
  }

  test("after kill -9 the moment that PauseQueue returns", async () => {
    const { user, server } = await paused();
    await server.signal("SIGKILL");
    await onOwnTopics(user, "revoke");
    await expectPauseToHold(user, await user.launch(), 503);
  });

  test("while the server runs, which stays ready since it knows of the pause", async () => {
    const { user, server } = await paused();
    await onOwnTopics(user, "revoke");
    await expectPauseToHold(user, server, 200);
  });
});

describe("a partition that outgrows its checkpoint", () => {
  async function start() {
    const user = newUser();
    await Promise.all([user.fillQueue(TOTAL), user.allowReading()]);
    return { user, queue: user.queue, server: await user.serve() };
  }

  const stoppedFor = (server: ServerProcess, { queue, stateTopic }: User, operation: string) =>
    eventually(async () =>
      expect(await server.admin.explain({ queue })).toMatchObject({
        cause: Cause.CHECKPOINT_FULL,
        advice: expect.stringMatching(acl(operation, stateTopic)),
      }),
    );

  test("stops at what fits while the state topic is denied, and a crash repeats nothing", async () => {
    const { user, queue, server } = await start();
    const worker = scatter(server, queue);
    await stoppedFor(server, user, "Write");
    // Offsets that have started may still be on their way, so the worker is done when only its open ones are leased.
    const acked = await until(async () => {
      const leases = worker.leases.slice();
      const done = leases.filter((lease) => !isOpen(lease));
      await ackDurably(server, done);
      const [{ leased, backlog }] = (await server.lag(queue)).partitions;
      return leased === leases.length - done.length && backlog === TOTAL - done.length && offsets(done);
    });
    expect(await idleBecause(server, queue, IdleReason.CHECKPOINT_FULL)).toContain("starting with 0");
    expect(worker.leases.length).toBeLessThan(TOTAL);
    await server.ready();
    expect(sorted([...acked, ...(await drain(await restart(server, "SIGKILL"), queue))])).toEqual(range(TOTAL));
  });

  test("goes on once Write and Read are both granted, and a new owner that may not read waits and says why", async () => {
    const { user, queue, server } = await start();
    await user.allow("Topic", user.stateTopic, "Create", "Write");
    const worker = scatter(server, queue);
    await stoppedFor(server, user, "Read");
    expect(worker.leases.length).toBeLessThan(TOTAL);
    await user.allow("Topic", user.stateTopic, "Read");
    await scattered(server, worker);
    expect(sorted(offsets(worker.leases))).toEqual(range(TOTAL));
    await eventually(async () => expect((await server.admin.listQueues({})).queues).toMatchObject([{ problems: [] }]));

    await server.signal("SIGKILL");
    await user.revoke("Topic", user.stateTopic, "Read");
    const next = await user.launch();
    await eventually(async () =>
      expect(await next.admin.explain({ queue })).toMatchObject({
        cause: Cause.BLOCKED,
        advice: expect.stringMatching(acl("Read", user.stateTopic)),
      }),
    );
    expect(await idleBecause(next, queue, IdleReason.BLOCKED)).toContain("waits for its state");
    await user.allow("Topic", user.stateTopic, "Read");
    expect(await drain(next, queue)).toEqual([...OPEN]);
    expect(await metricOf(next, "sublet_states_lost_total")).toBe(0);
  });
});

describe("when the topic's ACL arrives after start-up", () => {
  async function grantLate(startFrom: string) {
    const user = newUser();
    const { queue } = user;
    await Promise.all([user.fillQueue(500), user.allowEverything()]);
    await user.revoke("Topic", queue, "Read", "Write", "DescribeConfigs");
    const server = await user.launch({ startFrom });
    const worker = acker(server, { queue });
    await unreadyWith(server, new RegExp(`ACL.*"${queue}"`));
    await user.allow("Topic", queue, "Read");
    return { user, queue, server, worker };
  }

  test("startFrom: latest delivers no old message, and every later one", async () => {
    const { user, queue, worker } = await grantLate("latest");
    await user.committed(500);
    await user.kafka.fill(queue, 1);
    await user.committed(501);
    expect(offsets(worker.leases)).toEqual([500]);
  });

  test("startFrom: fail delivers nothing, and says why", async () => {
    const { server, worker } = await grantLate("fail");
    await until(async () => worker.leases.length > 0 || /startFrom/.test((await server.readyz()).text));
    expect(worker.leases).toHaveLength(0);
  });
});

test.each(["earliest", "latest"])(
  "a queue from the %s offset with two topics, one of them denied, serves the other",
  async (startFrom) => {
    const user = newUser();
    const { kafka, queue } = user;
    const [denied] = await Promise.all([kafka.topicWith(5), user.fillQueue(0), user.allowEverything()]);
    const server = await user.launch({ topics: [denied, queue], startFrom });
    const worker = acker(server, { queue });
    await user.committed(0);
    await kafka.fill(queue, 3);
    await user.committed(3);
    expect(worker.leases.map(({ topic }) => topic)).toEqual([queue, queue, queue]);
    expect((await server.readyz()).text).toMatch(acl("Read", denied));
  },
);

test("a pattern's topic that is retired, its ACL first, leaves the queue ready and clear of problems", async () => {
  const user = newUser();
  const { kafka, queue } = user;
  const old = `${queue}-old`;
  await Promise.all([user.fillQueue(0), kafka.createTopic({ topic: old }), user.allowEverything()]);
  await user.allow("Topic", old, "Read");
  const server = await user.serve({ topics: undefined, topicPattern: `^${queue}` });
  await user.revoke("Topic", old, "Read");
  await kafka.call("deleteTopic", { topic: old });
  await server.logged(/has left the pattern/);
  await eventually(async () => expect(await server.readyz()).toEqual({ status: 200, text: "ready\n" }));
});

test("a pause holds behind a hidden control topic when only another topic's commit tells of it", async () => {
  const user = newUser();
  const { kafka, queue, group } = user;
  const other = await kafka.createTopic();
  await Promise.all([user.fillQueue(3), user.allowEverything(), user.allow("Topic", other, "Read")]);
  const first = await user.serve({ topics: [queue, other] });
  await first.admin.pauseQueue({ queue });
  await first.signal("SIGTERM");
  await until(() => kafka.call("commit", { group, topic: queue, offset: 0 }));
  await user.revoke("Topic", `_${user.name}.*`, "Create", "Write", "Read", "DescribeConfigs");
  await unreadyWith(await user.launch(), /the queue waits/);
});
