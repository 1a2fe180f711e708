import { durationMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { gate, startWorker } from "../support/library.js";
import { ids, ms, offsets, Puller } from "../support/puller.js";
import { startReplicas } from "../support/replicas.js";
import { launch, restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

const MINUTE_MS = 60_000;

function update({ admin }: ServerProcess, queue: string, config: object) {
  const paths = Object.keys(config).map((name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`));
  return admin.updateQueue({ queue, config, updateMask: { paths } });
}

/** Two replicas that have no queue yet. */
function emptyPair() {
  const options = { brokers, namespace: uniqueName() };
  return Promise.all(range(2).map(async () => (await launch(options)).ready()));
}

test("a new lease and maxLease apply to the next leases of connected streams, on every replica", async () => {
  const queue = await kafka.createTopic();
  const servers = await startReplicas(brokers, queue, 2, { lease: "10m" }, { namespace: uniqueName() });
  // On each replica, one stream goes by the queue's lease and one has asked for its own.
  const workers = servers.flatMap((server) =>
    [undefined, ms(20 * MINUTE_MS)].map(
      (leaseDuration) => new Puller(server, { queue, maxMessages: 1, leaseDuration }),
    ),
  );
  const minutesOfLease = (count: number) =>
    Promise.all(workers.map(async (worker) => (await worker.got(count))[count - 1].durationMs / MINUTE_MS));
  await kafka.fill(queue, 12);
  expect(await minutesOfLease(1)).toEqual([10, 20, 10, 20]);

  for (const [index, [lease, maxLease, expected]] of [
    [2, 5, [2, 5, 2, 5]] as const,
    [15, 60, [15, 20, 15, 20]] as const,
  ].entries()) {
    await update(servers[index], queue, { lease: ms(lease * MINUTE_MS), maxLease: ms(maxLease * MINUTE_MS) });
    await servers[0].dispatch.ack({ leaseIds: workers.map(({ leases }) => leases[index].id) });
    expect(await minutesOfLease(index + 2)).toEqual(expected);
  }
});

test("an extension longer than a lowered maxLease fails for that lease alone, which stays live", async () => {
  const queue = await kafka.topicWith(2, { partitions: 2 });
  const [server] = await startReplicas(brokers, queue, 2, { lease: "10m" }, { namespace: uniqueName() });
  const worker = new Puller(server, { queue });
  const leaseIds = ids(await worker.got(2));
  await update(server, queue, { lease: ms(MINUTE_MS), maxLease: ms(5 * MINUTE_MS) });

  const { failures } = await server.dispatch.extend({ leaseIds, leaseDuration: ms(10 * MINUTE_MS) });
  expect(Object.fromEntries(failures.map(({ leaseId, reason }) => [leaseId, reason]))).toEqual(
    Object.fromEntries(leaseIds.map((id) => [id, LeaseFailureReason.MAX_LEASE])),
  );
  expect((await server.dispatch.extend({ leaseIds })).failures).toEqual([]);
  expect([worker.leases.length, worker.lost]).toEqual([2, []]);
});

test("a job of the library survives a maxLease that falls below its lease", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { lease: "12s" }, { namespace: uniqueName() });
  // The first change makes the control topic, which could take until after the job's first renewal.
  await update(server, queue, { lease: ms(12_000) });
  const finish = gate();
  const attempts: number[] = [];
  const worker = startWorker({ server: server.url, queue }, async (job) => {
    attempts.push(job.attempt);
    await finish.opened;
  });
  await until(() => attempts.length === 1);
  await update(server, queue, { lease: ms(11_000), maxLease: ms(11_500) });

  // The library asks for 12 s more, a third into its lease. It gets none, and keeps the time that it has.
  await eventually(async () => {
    expect(worker.events).toEqual([]);
    const [{ heldFor = ms(0) }] = (await server.admin.listMessages({ queue })).messages;
    expect(durationMs(heldFor)).toBeGreaterThan(5000);
  });
  finish.open();
  await eventually(async () => expect((await server.lag(queue)).totalLag).toBe(0));
  expect([attempts, worker.events]).toEqual([[1], []]);
});

test("when ordering goes from none to key, a key with a live lease gets no second one", async () => {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    ["a", "a", "b", "b", "b"].map((key) => ({ key })),
  );
  const server = await serve(queue, { lease: "10m" }, { namespace: uniqueName() });
  const [a0, a1, b2, b3] = await new Puller(server, { queue, limit: 4n }).got(4);
  await server.dispatch.nack({ leaseIds: [a0.id], delay: ms(1000) });
  await update(server, queue, { ordering: "key" });
  await server.ready();

  // Key a has an earlier message whose retry comes due, and key b a later one that has not been out yet.
  const worker = new Puller(server, { queue });
  expect((await server.dispatch.ack({ leaseIds: [b2.id] })).failures).toEqual([]);
  await until(async () => (await server.lag(queue)).partitions[0].delayed === 0);
  await kafka.produce(queue, [{ key: "c" }]);
  await until(() => offsets(worker.leases).includes(5));
  expect(offsets(worker.leases)).toEqual([5]);

  expect((await server.dispatch.ack({ leaseIds: [a1.id, b3.id] })).failures).toEqual([]);
  expect(sorted(offsets(await worker.got(3)))).toEqual([0, 4, 5]);
});

test("an ack through a replica that has not heard of a new queue succeeds, or says to retry", async () => {
  const queue = await kafka.topicWith(1);
  const [first, second] = await emptyPair();
  // This opens the connection, so that the ack is the first thing that the replica reads when it wakes.
  await second.admin.listQueues({});
  second.child.kill("SIGSTOP");
  await first.admin.createQueue({ queue, config: { topics: [queue], lease: ms(10 * MINUTE_MS) } });
  const leaseIds = ids(await new Puller(first, { queue }).got(1));
  const answer = second.dispatch.ack({ leaseIds });
  await first.lag(queue);
  second.child.kill("SIGCONT");

  const reasons = (await answer).failures.map(({ reason }) => LeaseFailureReason[reason]);
  expect(reasons.filter((reason) => reason !== "UNAVAILABLE")).toEqual([]);
  await until(async () => (await second.dispatch.ack({ leaseIds, waitForCommit: true })).failures.length === 0);
  expect((await first.lag(queue)).totalLag).toBe(0);
});

test("of two updates that conflict, made at once on two replicas, the queue keeps settings that hold together", async () => {
  const queue = await kafka.topicWith(1);
  const servers = await emptyPair();
  const start = { lease: ms(MINUTE_MS), maxLease: ms(60 * MINUTE_MS) };
  await servers[0].admin.createQueue({ queue, config: { topics: [queue], ...start } });
  const settingsOn = async ({ admin }: ServerProcess) => {
    const { lease = ms(0), maxLease = ms(0) } = (await admin.describeQueue({ queue })).config ?? {};
    return [durationMs(lease) / MINUTE_MS, durationMs(maxLease) / MINUTE_MS];
  };

  let settings: number[] = [];
  // Each update is sound alone. They conflict only if they cross, so they get several chances.
  for (const _ of range(5)) {
    await update(servers[1], queue, start);
    const calls = await Promise.allSettled([
      update(servers[0], queue, { lease: ms(30 * MINUTE_MS) }),
      update(servers[1], queue, { maxLease: ms(10 * MINUTE_MS) }),
    ]);
    const errors = calls.flatMap((call) => (call.status === "rejected" ? [ConnectError.from(call.reason)] : []));
    expect(errors.length, errors.join()).toBeLessThan(2);
    for (const { code, rawMessage } of errors) {
      expect([Code.InvalidArgument, Code.FailedPrecondition, Code.Aborted], rawMessage).toContain(code);
      expect(rawMessage).toMatch(/lease/i);
    }
    // A later change that has gone through each replica shows that it has read both updates.
    for (const server of servers) await server.admin.resumeQueue({ queue });
    settings = await settingsOn(servers[0]);
    expect(settings[0]).toBeLessThanOrEqual(settings[1]);
    expect(await settingsOn(servers[1])).toEqual(settings);
  }

  await servers[1].signal("SIGTERM");
  const next = await restart(servers[0], "SIGTERM");
  expect(await settingsOn(next)).toEqual(settings);
  expect((await new Puller(next, { queue }).got(1))[0].durationMs).toBe(settings[0] * MINUTE_MS);
});
