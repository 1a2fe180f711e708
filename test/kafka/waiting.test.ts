import { durationMs } from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import { MessageState, type OpenMessage } from "../../gen/sublet/v1/admin_pb.js";
import { type Lease, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, ids, ms, offsets, Puller } from "../support/puller.js";
import { takeOver } from "../support/replicas.js";
import { restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { ackDurably, drain, metricOf, OPEN, pickOffsets, StoredState, TOTAL } from "../support/spilling.js";
import { eventually, range, seeded, sorted, until } from "../support/until.js";

const HOUR_MS = 3_600_000;

async function start(queue: string, policy = {}) {
  const state = new StoredState(kafka, uniqueName(), queue);
  const server = await serve(queue, { lease: "1h", ...policy }, { namespace: state.namespace, shutdownGrace: "6s" });
  return { server, state };
}

async function listAll({ admin }: ServerProcess, queue: string, state?: MessageState) {
  const all: OpenMessage[] = [];
  let pageToken = "";
  do {
    const page = await admin.listMessages({ queue, state, pageSize: 1000, pageToken });
    all.push(...page.messages);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return all;
}

/** Rounded to the hour, so that the time that a test takes makes no difference. */
const hoursOf = ({ dueIn = ms(0) }: OpenMessage) => Math.round(durationMs(dueIn) / HOUR_MS);

test("a held key among 50 holds up no other, and its messages then go out in order, across restarts too", async () => {
  const random = seeded(2);
  const keys = range(TOTAL).map((offset) => (OPEN.has(offset) ? "k0" : `k${1 + Math.floor(random() * 49)}`));
  const line = [...OPEN];
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    keys.map((key) => ({ key })),
  );
  const { server, state } = await start(queue, { ordering: "key" });
  const holding = (host: ServerProcess, places: number[]) =>
    acker(host, { queue }, ({ offset }) => places.some((place) => line[place] === Number(offset)));
  const reaches = (place: number) => eventually(async () => expect((await state.commit()).offset).toBe(line[place]));

  const first = holding(server, [0, 100]);
  const others = (await first.got(TOTAL - line.length + 1)).slice(1);
  await ackDurably(server, others.slice(-100));
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([
      { committedOffset: 0, backlog: line.length, leased: 1, parked: line.length - 1 },
    ]),
  );
  const byKey = (a: number, b: number) => Number(keys[a].slice(1)) - Number(keys[b].slice(1));
  expect(offsets(others).sort(byKey)).toEqual(range(TOTAL).sort(byKey).slice(line.length));

  await ackDurably(server, [first.leases[0]]);
  const freed = (await first.got(others.length + 101)).slice(others.length + 1);
  expect(offsets(freed)).toEqual(line.slice(1, 101));

  const next = await restart(server, "SIGTERM");
  const second = holding(next, [200]);
  await ackDurably(next, freed.slice(-1));
  expect(offsets(await second.got(100))).toEqual(line.slice(101, 201));
  await reaches(200);
  expect(await state.format()).toBe("sublet2");

  const third = await restart(next, "SIGKILL");
  const last = holding(third, [500]);
  await reaches(500);
  await last.got(301);
  expect(offsets(last.leases)).toEqual(line.slice(200, 501));
  expect(await third.lag(queue)).toMatchObject({ totalBacklog: line.length - 500 });
});

test("a random 5% that are put off hold up nothing, and keep their attempts, times and errors through kill -9", async () => {
  const total = 40_000;
  const putOff = pickOffsets(total, 0.05);
  const planFor = (offset: number) => ({
    attempts: offset % 5 === 0 ? 2 : 1,
    hours: 1 + (offset % 2),
    reason: ["was declined", "has no address", "timed out"][offset % 3],
  });
  const queue = await kafka.topicWith(total);
  const { server, state } = await start(queue);
  const fail = ({ id, offset, attempt }: Lease) => {
    const { attempts, hours, reason } = planFor(Number(offset));
    const delay = ms(attempt < attempts ? 0 : hours * HOUR_MS);
    return server.dispatch.nack({ leaseIds: [id], delay, error: `order ${offset} ${reason}` });
  };
  const worker = new Puller(server, { queue, maxMessages: 1000 }, async (leases) => {
    const isPutOff = ({ offset }: Lease) => putOff.has(Number(offset));
    const leaseIds = ids(leases.filter((lease) => !isPutOff(lease)));
    await Promise.all(leases.filter(isPutOff).map(fail));
    if (leaseIds.length > 0) await server.dispatch.ack({ leaseIds });
  });
  await worker.got(total + [...putOff].filter((offset) => planFor(offset).attempts === 2).length);
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([{ backlog: putOff.size, delayed: putOff.size }]),
  );
  worker.close();
  await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
  await kafka.fill(queue, 1);
  await ackDurably(server, await new Puller(server, { queue }).got(1));
  expect(await state.format()).toBe("sublet2");

  const next = await restart(server, "SIGKILL");
  const after = new Puller(next, { queue });
  // Whatever came early would go out before this later message.
  await kafka.fill(queue, 1);
  await until(() => after.leases.length > 0);
  const listed = await listAll(next, queue, MessageState.DELAYED);
  expect(listed.map((each) => [Number(each.offset), each.attempts, hoursOf(each), each.lastError])).toEqual(
    [...putOff].map((offset) => {
      const { attempts, hours, reason } = planFor(offset);
      return [offset, attempts, hours, expect.stringMatching(`^order (${offset}|#) ${reason}$`)];
    }),
  );
  expect(offsets(after.leases)).toEqual([total + 1]);
  expect(await metricOf(next, "sublet_states_lost_total")).toBe(0);
});

test.each([
  ["a clean stop", (server: ServerProcess) => restart(server, "SIGTERM")],
  ["a move", takeOver],
])("thousands of live leases survive %s exactly, and hold back nothing that lies among them", async (_, handOver) => {
  const keys = 4000;
  const queue = await kafka.createTopic();
  // Each key has two messages side by side, so every odd offset waits and has never been leased.
  await kafka.produce(
    queue,
    range(2 * keys).map((offset) => ({ key: `k${offset >> 1}` })),
  );
  const { server } = await start(queue, { ordering: "key" });
  const share = (leases: Lease[], index: number, of: number) =>
    leases.filter(({ offset }) => Number(offset / 2n) % of === index);
  const holder = new Puller(server, { queue, maxMessages: keys, limit: BigInt(keys + keys / 5) });
  const firsts = await holder.got(keys);
  await server.dispatch.nack({ leaseIds: ids(share(firsts, 0, 5)), delay: ms(0) });
  const latest = new Map((await holder.got(keys + keys / 5)).map((lease) => [lease.offset, lease]));
  const [released, acked, nacked, extended] = range(4).map((index) => share([...latest.values()], index, 4));
  await holder.ended;
  await server.dispatch.nack({ leaseIds: ids(released), action: NackAction.RELEASE });

  const next = await handOver(server, queue);
  const worker = new Puller(next, { queue, maxMessages: 2 * keys });
  const facts = (leases: Lease[], moreAttempts = 0) =>
    leases.map(({ offset, attempt }) => `${offset} #${attempt + moreAttempts}`).sort();
  expect(facts(await worker.got(released.length))).toEqual(facts(released));

  for (const { failures } of [
    await next.dispatch.extend({ leaseIds: ids(extended), leaseDuration: ms(3 * HOUR_MS) }),
    await next.dispatch.nack({ leaseIds: ids(nacked), delay: ms(0) }),
    await next.dispatch.ack({ leaseIds: ids(acked) }),
  ])
    expect(failures).toEqual([]);
  const followers = offsets(acked).map((offset) => `${offset + 1} #1`);
  expect(facts((await worker.got(3 * released.length)).slice(released.length))).toEqual(
    [...facts(nacked, 1), ...followers].sort(),
  );
  const long = (await listAll(next, queue, MessageState.LEASED)).filter((each) => hoursOf(each) === 3);
  expect(long.map(({ offset, attempts }) => `${offset} #${attempts}`).sort()).toEqual(facts(extended));

  worker.close();
  await until(async () => (await next.admin.describeQueue({ queue })).workers.length === 0);
  await ackDurably(next, [...worker.leases, ...extended]);
  expect(await drain(next, queue)).toEqual(
    sorted(offsets([...released, ...nacked, ...extended]).map((offset) => offset + 1)),
  );
});
