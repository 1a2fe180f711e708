import { Code } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { IdleReason, LeaseFailureReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, ids, ms, numberOf, offsets, Puller } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

test("with all of 0 to 9 acked but 3, the commit is 3, and only 3 comes back after kill -9", async () => {
  const queue = await kafka.topicWith(10);
  const server = await serve(queue);
  const leases = await new Puller(server, { queue }).got(10);
  expect(offsets(leases)).toEqual(range(10));
  const acked = ids(leases.filter(({ offset }) => offset !== 3n).reverse());
  expect((await server.dispatch.ack({ leaseIds: acked, waitForCommit: true })).failures).toEqual([]);

  expect(await server.lag(queue)).toMatchObject({
    totalLag: 7,
    totalBacklog: 1,
    partitions: [{ committedOffset: 3, endOffset: 10, leased: 1 }],
  });
  expect(await kafka.groupTool(`sublet.${queue}`)).toEqual([{ partition: 0, committed: 3, end: 10, lag: 7 }]);

  const next = await restart(server, "SIGKILL");
  const worker = acker(next, { queue });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([10]));
  expect(offsets(worker.leases)).toEqual([3]);
  expect((await next.dispatch.ack({ leaseIds: acked })).failures).toEqual([]);
});

test("a worker never holds more than max_messages, and one that stalls slows no one", async () => {
  const queue = await kafka.topicWith(3000, { partitions: 3 });
  const server = await serve(queue, { lease: "10m" });
  const notAcking = new Puller(server, { queue, maxMessages: 5 });
  const notReading = new Puller(server, { queue, maxMessages: 5 }, () => new Promise(() => {}));
  await until(async () => (await server.lag(queue)).partitions.reduce((sum, p) => sum + p.leased, 0) === 10);

  // Acks go one at a time while the stream is read on, so a sixth lease would be seen.
  const held: string[] = [];
  let mostHeld = 0;
  new Puller(server, { queue, maxMessages: 5 }, (leases) => {
    mostHeld = Math.max(mostHeld, held.push(...ids(leases)));
  });
  for (let done = 0; done < 300; done++) await server.dispatch.ack({ leaseIds: [await until(() => held.shift())] });
  acker(server, { queue });

  await eventually(async () => expect((await server.lag(queue)).totalBacklog).toBe(15));
  expect(mostHeld).toBe(5);
  expect(notAcking.leases).toHaveLength(5);
  expect(notReading.leases.length).toBeLessThanOrEqual(5);
  await eventually(() => expect(notAcking.idle.at(-1)?.reason).toBe(IdleReason.WORKER_FULL));
});

test("max_bytes bounds a worker, and one larger message goes alone", async () => {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    [400, 400, 400, 5000, 400].map((bytes) => ({ value: Buffer.alloc(bytes) })),
  );
  const server = await serve(queue);
  const worker = new Puller(server, { queue, maxBytes: 1000n });
  for (const expected of [[0, 1], [2, 4], [3]]) {
    const before = worker.leases.filter(({ offset }) => !expected.includes(Number(offset))).length;
    const leases = (await worker.got(before + expected.length)).slice(before);
    expect((await server.lag(queue)).partitions[0].leased).toBe(expected.length);
    expect(offsets(leases)).toEqual(expected);
    await server.dispatch.ack({ leaseIds: ids(leases) });
  }
});

test("workers with room share evenly, and so do partitions", async () => {
  const queue = await kafka.createTopic({ partitions: 3 });
  const server = await serve(queue);
  const workers = range(4).map(() => new Puller(server, { queue, maxMessages: 100 }));
  await until(() => workers.every(({ idle }) => idle.length > 0));
  await kafka.produce(
    queue,
    range(40).map(() => ({ partition: 0 })),
    { config: { "linger.ms": 5000 } },
  );
  await eventually(() => expect(workers.map(({ leases }) => leases.length)).toEqual([10, 10, 10, 10]));

  for (const worker of workers) worker.close();
  await until(async () => (await server.admin.listQueues({})).queues[0].workers === 0);
  await kafka.fill(queue, 300);
  await until(async () => (await server.lag(queue)).partitions.every(({ ready }) => ready === 100));
  const leases = await new Puller(server, { queue, maxMessages: 9 }).got(9);
  expect(sorted(leases.map(({ partition }) => partition))).toEqual([0, 0, 0, 1, 1, 1, 2, 2, 2]);
});

test("an expired lease goes to another worker as attempt 2, and its stale nack changes nothing", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  const first = new Puller(server, { queue, leaseDuration: ms(500) });
  await until(() => first.idle.length > 0);
  const second = new Puller(server, { queue });
  await until(() => second.idle.length > 0);
  await kafka.fill(queue, 1);

  const [old] = await first.got(1);
  const [fresh] = await second.got(1);
  expect([old.attempt, old.durationMs, fresh.attempt, fresh.offset]).toEqual([1, 500, 2, 0n]);
  await eventually(() => expect(first.lost).toEqual([old.id]));

  const stale = { leaseIds: [old.id] };
  for (const answer of [
    await server.dispatch.nack(stale),
    await server.dispatch.extend(stale),
    await server.dispatch.ack(stale),
  ]) {
    expect(answer.failures).toMatchObject([{ leaseId: old.id, reason: LeaseFailureReason.LEASED_AGAIN }]);
  }
  expect((await server.lag(queue)).partitions).toMatchObject([{ leased: 1, delayed: 0, backlog: 1 }]);
  expect((await server.dispatch.ack({ leaseIds: [fresh.id], waitForCommit: true })).failures).toEqual([]);
  expect(await kafka.committed(queue)).toEqual([1]);
  expect([first.leases.length, second.leases.length]).toEqual([1, 1]);
});

test("a forgotten stream ends with ABORTED after three rounds, and a late ack still counts", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue);
  const forgotten = new Puller(server, { queue, leaseDuration: ms(100) });
  expect(await forgotten.ended).toMatchObject({ code: Code.Aborted, rawMessage: expect.stringContaining("3 rounds") });
  expect(forgotten.leases.map(({ attempt }) => attempt)).toEqual([1, 1, 2, 2, 3, 3]);
  expect(
    (await server.dispatch.ack({ leaseIds: ids(forgotten.leases.slice(4)), waitForCommit: true })).failures,
  ).toEqual([]);
  expect(await kafka.committed(queue)).toEqual([2]);
});

test("a lease extended far past the group's timeout causes no rebalance and one delivery", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, {}, { kafka: { sessionTimeout: "2s" } });
  const before = await kafka.call("group", { group: `sublet.${queue}` });
  const worker = new Puller(server, { queue, leaseDuration: ms(3000) });
  const [lease] = await worker.got(1);
  const start = performance.now();
  const failures: unknown[] = [];
  await until(async () => {
    failures.push(...(await server.dispatch.extend({ leaseIds: [lease.id], leaseDuration: ms(3000) })).failures);
    return performance.now() - start > 5 * 2000;
  });
  failures.push(...(await server.dispatch.ack({ leaseIds: [lease.id], waitForCommit: true })).failures);

  expect([failures, worker.leases.length, worker.lost]).toEqual([[], 1, []]);
  expect(await kafka.call("group", { group: `sublet.${queue}` })).toEqual(before);
  expect(server.logs.filter(({ msg }) => msg === "partitions assigned")).toHaveLength(1);
});

test("one message is held while 100,000 behind it finish", async () => {
  const queue = await kafka.topicWith(100_001);
  const server = await serve(queue, { lease: "10m" });
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  await eventually(async () => expect(await server.lag(queue)).toMatchObject({ totalLag: 100_001, totalBacklog: 1 }));
  expect(worker.leases).toHaveLength(100_001);
  await server.dispatch.ack({ leaseIds: [worker.leases[0].id], waitForCommit: true });
  expect(await kafka.committed(queue)).toEqual([100_001]);
});

test("scattered acks that would outgrow the checkpoint fail no commit, and a restart repeats none", async () => {
  const total = 60_000;
  const queue = await kafka.topicWith(total);
  const server = await serve(queue, { lease: "10m" });
  const acked = new Set<number>();
  const failures: unknown[] = [];
  const worker = new Puller(server, { queue, maxMessages: total });
  // Only this loop acks, so none is on its way at the kill. Such an ack could be committed with no answer.
  let seen = 0;
  await until(async () => {
    const some = worker.leases.slice(seen).filter(({ offset }) => Math.imul(Number(offset), 0x9e3779b1) >>> 31);
    seen = worker.leases.length;
    if (some.length > 0) {
      const answer = await server.dispatch
        .ack({ leaseIds: ids(some), waitForCommit: true })
        .catch((error) => ({ failures: [error] }));
      failures.push(...answer.failures);
    }
    for (const offset of offsets(some)) acked.add(offset);
    return failures.length > 0 || seen === total;
  });
  expect(failures).toEqual([]);
  expect((await kafka.commits(`sublet.${queue}`))[`${queue}-0`].metadata).toMatch(/^sublet2:/);
  expect(server.logs.filter(({ level }) => level !== "info")).toMatchObject([
    { msg: expect.stringContaining("has no committed offset"), skipped: 0, replayed: total },
  ]);

  const after = acker(await restart(server, "SIGKILL"), { queue });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([total]));
  expect(sorted(offsets(after.leases))).toEqual(range(total).filter((offset) => !acked.has(offset)));
});

test("a release costs no attempt, a retry waits, and maxLease bounds extension", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { backoff: { initial: "300ms" }, maxLease: "1h" });
  const worker = new Puller(server, { queue });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), action: NackAction.RELEASE });
  const nack = { leaseIds: [(await worker.got(2))[1].id] };
  const nackedAt = performance.now();
  expect((await server.dispatch.nack(nack)).failures).toEqual([]);
  const leases = await worker.got(3);
  expect(performance.now() - nackedAt).toBeGreaterThan(240);
  expect(leases.map(({ attempt }) => attempt)).toEqual([1, 1, 2]);
  expect(new Set(ids(leases)).size).toBe(3);
  const { failures } = await server.dispatch.extend({ leaseIds: [leases[2].id], leaseDuration: ms(3_600_000) });
  expect(failures).toMatchObject([{ reason: LeaseFailureReason.MAX_LEASE }]);
});

test("a lease outlives its stream, unless release_on_disconnect is set", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue, { lease: "10m" });
  const once = new Puller(server, { queue, limit: 1n, releaseOnDisconnect: true });
  expect([await once.ended, offsets(once.leases)]).toEqual([undefined, [0]]);
  const leaving = new Puller(server, { queue, releaseOnDisconnect: true });
  await leaving.got(1);
  leaving.close();

  const next = new Puller(server, { queue });
  expect(await next.got(1)).toMatchObject([{ offset: 1n, attempt: 2 }]);
  const idle = new Puller(server, { queue, idleTimeout: ms(100) });
  expect([await idle.ended, idle.leases]).toEqual([undefined, []]);
  expect((await server.dispatch.extend({ leaseIds: ids(once.leases) })).failures).toEqual([]);
});

test("reading stops at the budget and wakes when messages finish", async () => {
  const queue = await kafka.topicWith(4000, { bytes: 10_000, partitions: 2 });
  const server = await serve(queue, {}, { maxBufferBytes: "2MiB" });
  let most = 0;
  const sample = async () => {
    const lag = await server.lag(queue);
    most = Math.max(most, lag.bufferBytes);
    return lag;
  };
  await until(async () => (await sample()).partitions.every(({ ready }) => ready > 0));
  const worker = acker(server, { queue, maxMessages: 1000 });
  await until(async () => (await sample()).totalLag === 0);
  expect(worker.leases).toHaveLength(4000);
  expect(most).toBeLessThanOrEqual(2 * 2 ** 20);
  expect((await sample()).bufferBytes).toBe(0);
});

test("many partitions are drained, and each is heard again once it has caught up", async () => {
  const [partitions, count] = [80, 16_000];
  const queue = await kafka.topicWith(count, { partitions });
  const server = await serve(queue);
  const worker = acker(server, { queue });
  await worker.got(count);
  await kafka.fill(queue, partitions, { from: count });
  expect(sorted((await worker.got(count + partitions)).map(numberOf))).toEqual(range(count + partitions));
  await until(async () => (await kafka.committed(queue, partitions)).every((offset) => offset === 201));
});
