import { expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { acker, offsets } from "../support/puller.js";
import { launch, restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { ackDurably, drain, metricOf, OPEN, StoredState, scatter, scattered, TOTAL } from "../support/spilling.js";
import { eventually, range, until } from "../support/until.js";

async function start() {
  const queue = await kafka.topicWith(TOTAL);
  const state = new StoredState(kafka, uniqueName(), queue);
  return { queue, state, server: await serve(queue, { lease: "1h" }, { namespace: state.namespace }) };
}

async function startSpilled() {
  const { queue, state, server } = await start();
  const held = await scattered(server, scatter(server, queue));
  expect(await state.format()).toBe("sublet2");
  return { queue, state, server, held };
}

const emptied = (state: StoredState) => eventually(async () => expect(await state.liveKeys()).toEqual([]));

test("a partition that fits makes no state topic", async () => {
  const { queue, state, server } = await start();
  const worker = acker(server, { queue, maxMessages: 100 }, ({ offset }) => offset % 1000n === 0n);
  await ackDurably(server, (await worker.got(TOTAL)).slice(-1));
  expect(await server.signal("SIGTERM")).toBe(0);
  expect([await state.format(), await state.hasTopic()]).toEqual(["sublet1", false]);
});

test("the topic is compacted often, matches no pattern, and is emptied when its partition fits again", async () => {
  const { state, server, held } = await startSpilled();
  expect(await metricOf(server, "sublet_spilled_partitions")).toBe(1);
  expect(await kafka.call("describe", { topic: state.topic })).toHaveLength(1);
  expect(await kafka.call("settings", { topic: state.topic })).toMatchObject({
    "cleanup.policy": "compact",
    "unclean.leader.election.enable": "false",
    "segment.bytes": String(16 * 2 ** 20),
    "segment.ms": "600000",
    "delete.retention.ms": "3600000",
  });

  const plain = await kafka.createTopic({ topic: `${state.namespace}.plain` });
  await server.admin.createQueue({ queue: "matched", config: { topicPattern: `.*${state.namespace}.*` } });
  await eventually(async () =>
    expect((await server.admin.describeQueue({ queue: "matched" })).queue?.topics).toEqual([plain]),
  );

  expect(await state.liveKeys()).not.toEqual([]);
  await ackDurably(server, held.slice(10));
  await emptied(state);
  expect([await state.format(), (await state.commit()).offset]).toEqual(["sublet1", 0]);
  expect(await (await fetch(`${server.url}/metrics`)).text()).not.toMatch(/^sublet_spilled_partitions\{.* [^0]/m);
});

test("Seek and DeleteQueue leave no record", async () => {
  const queue = await kafka.topicWith(TOTAL);
  const state = new StoredState(kafka, uniqueName(), queue);
  const server = await serve(await kafka.createTopic(), {}, { namespace: state.namespace });
  await server.admin.createQueue({ queue, config: { topics: [queue], lease: { seconds: 3600n } } });
  for (const leave of [
    () => server.admin.seek({ queue, target: { case: "earliest", value: true } }),
    () => server.admin.deleteQueue({ queue }),
  ]) {
    await scattered(server, scatter(server, queue));
    expect(await state.liveKeys()).not.toEqual([]);
    await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
    await leave();
    await emptied(state);
    expect([await state.format(), (await state.commit()).offset]).toEqual(["sublet1", 0]);
  }
});

test("records that a deposed owner writes late are swept, and those in use are not", async () => {
  const { queue, state, server } = await startSpilled();
  const stale = await state.liveRecords();
  await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
  await server.admin.seek({ queue, target: { case: "earliest", value: true } });
  await emptied(state);
  await scattered(server, scatter(server, queue));

  await kafka.produce(state.topic, stale);
  await until(async () => !(await state.liveKeys()).some((key) => stale.some((record) => record.key === key)));
  expect(await drain(await restart(server, "SIGKILL"), queue)).toEqual([...OPEN]);
  await emptied(state);
});

test("when the topic is deleted under a running owner, it writes its state again, and a crash repeats nothing", async () => {
  const { queue, state, server, held } = await startSpilled();
  await kafka.call("deleteTopic", { topic: state.topic });
  await server.logged(/is written again, because/);
  await ackDurably(server, held.slice(-1));
  expect(await kafka.call("settings", { topic: state.topic })).toMatchObject({ "cleanup.policy": "compact" });

  const next = await restart(server, "SIGKILL");
  expect(await drain(next, queue)).toEqual(offsets(held.slice(0, -1)));
  expect(await metricOf(next, "sublet_states_lost_total")).toBe(0);
});

test("when the topic is deleted while no server runs, the next replays from the committed offset and says so", async () => {
  const { queue, state, server, held } = await startSpilled();
  await ackDurably(server, held.slice(0, 10));
  await server.signal("SIGKILL");
  await kafka.call("deleteTopic", { topic: state.topic });
  await until(async () => !(await state.hasTopic()));

  const next = await launch(server.options);
  const offset = Number(held[10].offset);
  expect(await next.logged(/starting from the committed offset/)).toMatchObject({
    level: "warn",
    msg: expect.stringContaining(state.topic),
    offset,
    replayed: TOTAL - offset - (held.length - 10),
  });
  expect(await drain(next, queue)).toEqual(range(TOTAL - offset, offset));
  expect(await metricOf(next, "sublet_states_lost_total")).toBe(1);
});
