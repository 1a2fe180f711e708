import { expect, test } from "vitest";
import { type Lease, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, ids, ms, numberOf, offsets, Puller, text } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, seeded, until } from "../support/until.js";

const MIB = 2 ** 20;

test("100,000 messages over 1,000 keys, with nacks and expiries, succeed in order and never overlap", async () => {
  const [total, leaseMs] = [100_000, 1500];
  const queue = await kafka.topicWith(total, { partitions: 4, keys: 1000 });
  const server = await serve(queue, { ordering: "key", maxAttempts: 0, backoff: { initial: "2ms", max: "20ms" } });
  const random = seeded(4);
  const latest = new Map<number, { lease: Lease; settling: boolean }>();
  const outOfOrder: string[] = [];
  const overlaps: string[] = [];
  const mustHaveExpired: string[] = [];
  const acked = new Set<string>();
  // Two leases of one message can both be acked with success.
  const finished = new Set<number>();
  const mustHaveBeenAcked: string[] = [];

  const workers = range(8).map(
    () =>
      new Puller(server, { queue, maxMessages: 100, leaseDuration: ms(leaseMs) }, (leases) => {
        const [toAck, toNack]: Lease[][] = [[], []];
        for (const lease of leases) {
          const number = numberOf(lease);
          const before = latest.get(number % 1000);
          const last = before ? numberOf(before.lease) : (number % 1000) - 1000;
          // A lease that expired in transit can arrive after its successor, on another stream.
          if (number < last || (number === last && before && lease.attempt < before.lease.attempt)) {
            mustHaveExpired.push(lease.id);
            continue;
          }
          if (number !== last && number !== last + 1000) outOfOrder.push(`${number} after ${last}`);
          if (before && number !== last) mustHaveBeenAcked.push(before.lease.id);
          if (before && !before.settling && number !== last) overlaps.push(lease.id);
          if (before && !before.settling) mustHaveExpired.push(before.lease.id);
          const roll = random();
          latest.set(number % 1000, { lease, settling: roll >= 0.002 });
          if (roll >= 0.002) (roll < 0.05 ? toNack : toAck).push(lease);
        }
        if (toNack.length > 0) void server.dispatch.nack({ leaseIds: ids(toNack) });
        if (toAck.length === 0) return;
        void server.dispatch.ack({ leaseIds: ids(toAck) }).then(({ failures }) => {
          for (const lease of toAck.filter(({ id }) => !failures.some(({ leaseId }) => leaseId === id))) {
            acked.add(lease.id);
            finished.add(numberOf(lease));
          }
        });
      }),
  );
  await until(() => finished.size === total, 170_000);

  expect([outOfOrder, overlaps]).toEqual([[], []]);
  expect(mustHaveBeenAcked.filter((id) => !acked.has(id))).toEqual([]);
  await eventually(() => {
    const lost = new Set(workers.flatMap((worker) => worker.lost));
    expect(mustHaveExpired.filter((id) => !lost.has(id))).toEqual([]);
  });
  const { outcomes, totalBacklog } = await server.lag(queue);
  expect(totalBacklog).toBe(0);
  expect(outcomes.nacked).toBeGreaterThan(3000);
  expect(outcomes.expired).toBeGreaterThan(100);
});

test("ten budgets of one key pile up behind its head while other keys flow, then drain in order", async () => {
  const queue = await kafka.createTopic();
  const [blocks, perBlock, bytes] = [10, 210, 20_000];
  for (const block of range(blocks)) {
    await kafka.fill(queue, perBlock, { from: block * perBlock, keys: 1, prefix: "hot", bytes });
    await kafka.fill(queue, 50, { keys: 50, prefix: "cold" });
  }
  const server = await serve(queue, { ordering: "key", lease: "10m" }, { maxBufferBytes: "4MiB" });
  let most = 0;
  const sample = async () => {
    const lag = await server.lag(queue);
    most = Math.max(most, lag.bufferBytes);
    return lag;
  };
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  await until(async () => (await sample()).outcomes.acked === blocks * 50);
  expect((await sample()).partitions).toMatchObject([{ leased: 1, parked: blocks * perBlock - 1, committedOffset: 0 }]);

  await server.dispatch.ack({ leaseIds: [worker.leases[0].id] });
  await until(async () => (await sample()).totalLag === 0, 170_000);
  const hot = worker.leases.filter(({ key }) => text(key) === "hot0");
  expect(hot.map(({ value }) => text(value))).toEqual(
    range(blocks * perBlock).map((number) => String(number).padEnd(bytes, ".")),
  );
  expect(most).toBeLessThanOrEqual(4 * MIB);
});

test("with keys finely interleaved a held one holds up no other, and goes on in order afterwards", async () => {
  const queue = await kafka.createTopic();
  const total = 30_000;
  await kafka.produce(
    queue,
    range(total).map((number) => ({ key: number % 20 === 0 ? "held" : `k${number}`, value: String(number) })),
  );
  const server = await serve(queue, { ordering: "key", lease: "10m" });
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  await eventually(async () =>
    expect((await server.lag(queue)).partitions[0]).toMatchObject({
      committedOffset: 0,
      leased: 1,
      backlog: total / 20,
      parked: total / 20 - 1,
    }),
  );

  await server.dispatch.ack({ leaseIds: [worker.leases[0].id] });
  await until(async () => (await kafka.committed(queue))[0] === total, 170_000);
  expect(new Set(offsets(worker.leases)).size).toBe(total);
  expect(offsets(worker.leases.filter(({ key }) => text(key) === "held"))).toEqual(
    range(total / 20).map((index) => index * 20),
  );
});

test("a hot key does not starve the others, even with one place to share", async () => {
  const queue = await kafka.topicWith(20_000, { keys: 1 });
  await kafka.fill(queue, 5, { keys: 5, prefix: "cold" });
  const server = await serve(queue, { ordering: "key" });
  const worker = acker(server, { queue, maxMessages: 1 });
  await until(() => worker.leases.filter(({ key }) => text(key)?.startsWith("cold")).length === 5);
  expect(worker.leases.findLastIndex(({ key }) => text(key)?.startsWith("cold"))).toBeLessThan(10_000);
});

test("keys compare as bytes, and messages without one are unordered", async () => {
  const queue = await kafka.createTopic();
  const keys = [[0xff], [0xfe], [], null, null, [0xff], []].map((key) => key && Buffer.from(key));
  await kafka.produce(
    queue,
    keys.map((key) => ({ key })),
  );
  const server = await serve(queue, { ordering: "key" });
  expect(offsets(await new Puller(server, { queue }).got(5))).toEqual([0, 1, 2, 3, 4]);
  expect((await server.lag(queue)).partitions).toMatchObject([{ leased: 5, parked: 2 }]);
});

test("partition order holds through a nack, a restart and a dead letter", async () => {
  const queue = await kafka.topicWith(3, { keys: 3 });
  const server = await serve(queue, { ordering: "partition" });
  const worker = new Puller(server, { queue });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), delay: ms(0) });
  expect(await worker.got(2)).toMatchObject([{ offset: 0n }, { offset: 0n, attempt: 2 }]);

  const next = await restart(server, "SIGKILL");
  const after = new Puller(next, { queue });
  await next.dispatch.nack({ leaseIds: ids(await after.got(1)), action: NackAction.REJECT });
  expect(offsets(await after.got(2))).toEqual([0, 1]);
  expect(await kafka.consume(`${queue}.dlq`)).toHaveLength(1);
  expect((await next.lag(queue)).partitions).toMatchObject([{ leased: 1, parked: 1 }]);
});

test("a parked message that compaction removes is counted, and its key moves on", async () => {
  const queue = await kafka.topicWith(400, { keys: 1, bytes: 10_000 });
  const server = await serve(queue, { ordering: "key", lease: "10m" }, { maxBufferBytes: "1MiB" });
  const worker = acker(server, { queue }, ({ offset }) => offset === 0n);
  await until(async () => (await server.lag(queue)).partitions[0].parked === 399);

  const settings = { "cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0 };
  await kafka.call("configure", { topic: queue, settings });
  await until(async () => {
    await kafka.produce(queue, [{ key: "roll" }]);
    return (await kafka.consume(queue))[0].offset === 399;
  });
  await server.dispatch.ack({ leaseIds: [worker.leases[0].id] });
  await eventually(async () => expect((await server.lag(queue)).totalLag).toBe(0));

  const delivered = offsets(worker.leases.filter(({ key }) => text(key) === "k0"));
  const { missed } = (await server.lag(queue)).outcomes;
  expect(delivered.at(-1)).toBe(399);
  expect(missed).toBeGreaterThan(300);
  expect(delivered.length + missed).toBe(400);
  await server.logged(/compaction removed/);
});
