import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { deadLettersIn } from "../support/dead-letters.js";
import { Api } from "../support/kafka-proxy.js";
import { gate } from "../support/library.js";
import { acker, ids, ms, offsets, Puller } from "../support/puller.js";
import { takeOver } from "../support/replicas.js";
import { type User, useSecuredBroker } from "../support/secured-broker.js";
import { restart } from "../support/serve.js";
import { until } from "../support/until.js";

// A partition changes hands while Kafka is slow with a write that its owner has begun.

const newUser = useSecuredBroker();
/** How late the slow request is. It is well within what a hand-over waits. */
const LATENCY_MS = 1000;
/** The timeout is long, so that only the proxy ends a request. */
const PATIENT = { kafka: { requestTimeout: "60s" } };
const LETTER = { partition: 0, offset: 0, attempts: 2, error: "no such account" };

/** A server whose one message was rejected in its second attempt. The dead letter reaches Kafka after `heldUntil`. */
async function rejectWithWriteHeld(user: User, heldUntil: Promise<unknown>) {
  const { queue, proxy } = user;
  await Promise.all([
    user.fillQueue(1),
    user.allowEverything(),
    user.kafka.createTopic({ topic: user.deadLetterTopic }),
  ]);
  const server = await user.serve({}, PATIENT);
  const worker = new Puller(server, { queue, limit: 2n });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), delay: ms(0) });
  const [, second] = await worker.got(2);
  proxy.script(Api.Produce, (_, forward) => heldUntil.then(forward));
  await server.dispatch.nack({ leaseIds: [second.id], action: NackAction.REJECT, error: LETTER.error });
  await until(() => proxy.seen(Api.Produce).length > 0);
  return server;
}

async function expectOneLetterAndNoLease(user: User, worker: Puller) {
  await user.committed(1);
  const letters = await deadLettersIn(user.kafka, user.deadLetterTopic);
  expect({ leased: worker.leases.length, letters }).toEqual({ leased: 0, letters: [LETTER] });
}

test("a reject whose dead letter never reaches Kafka before a clean stop is written by the next server", async () => {
  const user = newUser();
  const next = await restart(await rejectWithWriteHeld(user, gate().opened), "SIGTERM");
  await expectOneLetterAndNoLease(user, acker(next, { queue: user.queue }));
});

test("a reject whose dead letter is on its way when its partition moves is written once", async () => {
  const user = newUser();
  const moving = gate();
  const arrival = moving.opened.then(() => sleep(LATENCY_MS / 2));
  const server = await rejectWithWriteHeld(user, arrival);
  const assignments = () => user.proxy.seen(Api.SyncGroup).length;
  const before = assignments();
  const [next] = await Promise.all([
    takeOver(server, user.queue),
    until(() => assignments() > before).then(moving.open),
    arrival,
  ]);
  await expectOneLetterAndNoLease(user, acker(next, { queue: user.queue }));
});

test("a stop just after an update has replaced the queue still makes the last commit", async () => {
  const user = newUser();
  const { queue, proxy } = user;
  await Promise.all([user.fillQueue(10), user.allowEverything()]);
  const server = await user.serve({}, { ...PATIENT, shutdownGrace: "10s" });
  const worker = new Puller(server, { queue, maxMessages: 20 });
  const leaseIds = ids(await worker.got(10));

  proxy.intercept = ({ api }, forward) => (api === Api.OffsetCommit ? sleep(LATENCY_MS).then(forward) : forward());
  await server.dispatch.ack({ leaseIds: leaseIds.slice(0, 5) });
  // The stop may cut this call short.
  server.admin.updateQueue({ queue, config: { ordering: "key" }, updateMask: { paths: ["ordering"] } }).catch(() => {});
  await until(async () => (await server.admin.describeQueue({ queue })).config?.ordering === "key");
  expect(await server.signal("SIGTERM")).toBe(0);
  proxy.reset();

  const next = await restart(server, "SIGTERM");
  await user.kafka.fill(queue, 1);
  const after = new Puller(next, { queue, maxMessages: 20 });
  await until(() => offsets(after.leases).includes(10));
  expect(offsets(after.leases)).toEqual([10]);
  expect((await next.dispatch.ack({ leaseIds: leaseIds.slice(5) })).failures).toEqual([]);
  await user.committed(10);
});
