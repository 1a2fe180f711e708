import { expect, test } from "vitest";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, idleBecause, ids, ms, offsets, Puller, text } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, until } from "../support/until.js";

test("a message nacked for an hour frees its worker at once, and still waits after a restart", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue);
  const worker = new Puller(server, { queue, maxMessages: 1 });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), delay: ms(3_600_000) });
  const [, second] = await worker.got(2);
  await server.dispatch.ack({ leaseIds: [second.id], waitForCommit: true });

  const next = await restart(server, "SIGKILL");
  await kafka.fill(queue, 1);
  const after = acker(next, { queue });
  expect(offsets(await after.got(1))).toEqual([2]);
  expect(await idleBecause(next, queue, IdleReason.WAITING_ON_KEYS_OR_RETRIES)).toContain("1 for a retry");
  expect((await next.lag(queue)).partitions).toMatchObject([{ delayed: 1, committedOffset: 0 }]);
});

test("attempts survive a restart, and the last one dead-letters with the worker's error", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { maxAttempts: 3, backoff: { initial: "0s" } });
  const worker = new Puller(server, { queue, limit: 2n });
  for (const count of [1, 2]) await server.dispatch.nack({ leaseIds: [(await worker.got(count))[count - 1].id] });

  const next = await restart(server, "SIGTERM");
  const [last] = await new Puller(next, { queue }).got(1);
  expect(last.attempt).toBe(3);
  await next.dispatch.nack({ leaseIds: [last.id], error: "card declined" });
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([1]));
  const [letter] = await kafka.consume(`${queue}.dlq`);
  expect(Object.fromEntries(letter.headers.map(([name, value]) => [name, text(value)]))).toMatchObject({
    "__dlq.errors.delivery.count": "3",
    "__dlq.errors.message": "card declined",
  });
});

test("a message that kills every worker reaches the dead-letter topic alone, byte for byte, and its key moves on", async () => {
  const queue = await kafka.createTopic({ settings: { "max.message.bytes": 3_000_000, "retention.ms": -1 } });
  const headers: [string, Buffer | null][] = [
    ["a", Buffer.from([0, 255])],
    ["__proto__", null],
    ["a", Buffer.alloc(0)],
  ];
  const poison = { key: Buffer.from([0xff, 0]), value: Buffer.from([0xc3, 0x28, 0]), headers, timestampMs: 1000 };
  await kafka.produce(queue, [
    ...range(5).map((key) => ({ key: `k${key}` })),
    poison,
    { key: poison.key, value: "next" },
  ]);
  const server = await serve(queue, { ordering: "key", maxAttempts: 3 });
  await until(async () => (await server.lag(queue)).partitions[0].ready === 6);
  const startedAt = Date.now();

  // The worker dies, with all that it holds, whenever it is given the poison. Then it is restarted.
  const done: number[] = [];
  const deaths: number[][] = [];
  while (done.length < 6) {
    const worker: Puller = new Puller(server, { queue, releaseOnDisconnect: true }, async (leases) => {
      if (offsets(leases).includes(5)) deaths.push(offsets(leases));
      else {
        await server.dispatch.ack({ leaseIds: ids(leases) });
        if (done.push(...offsets(leases)) < 6) return;
      }
      worker.close();
    });
    await worker.ended;
  }

  expect(deaths.map((held) => held.length)).toEqual([6, 6, 1]);
  expect(done.at(-1)).toBe(6);
  const letters = await kafka.consume(`${queue}.dlq`);
  expect(letters).toMatchObject([{ key: poison.key, value: poison.value }]);
  const added = {
    topic: queue,
    partition: "0",
    offset: "5",
    group: `sublet.${queue}`,
    "delivery.count": "3",
    message: "the worker disconnected during attempt 3",
  };
  expect(letters[0].headers).toEqual([
    ...headers,
    ...Object.entries(added).map(([name, value]) => [`__dlq.errors.${name}`, Buffer.from(value)]),
    ["__sublet.timestamp", Buffer.from("1000")],
  ]);
  expect(letters[0].timestampMs).toBeGreaterThanOrEqual(startedAt);
  expect(await kafka.call("settings", { topic: `${queue}.dlq` })).toMatchObject({
    "retention.ms": "-1",
    "max.message.bytes": "4048576",
  });
});

test("while every job fails under 1% are dead-lettered, and the rest finish afterwards", async () => {
  const queue = await kafka.topicWith(10_000, { partitions: 2 });
  const server = await serve(queue, { maxAttempts: 2, backoff: { initial: "50ms", max: "200ms" } });
  let failing = true;
  const worker = new Puller(server, { queue, maxMessages: 1000 }, (leases) =>
    server.dispatch[failing ? "nack" : "ack"]({ leaseIds: ids(leases) }),
  );
  await until(() => worker.leases.filter(({ attempt }) => attempt === 4).length > 9900);
  failing = false;
  await until(async () => (await server.lag(queue)).totalLag === 0);
  const { acked, deadLettered } = (await server.lag(queue)).outcomes;
  expect(acked + deadLettered).toBe(10_000);
  expect(deadLettered).toBeGreaterThanOrEqual(20);
  expect(deadLettered).toBeLessThan(100);
  expect(await kafka.consume(`${queue}.dlq`)).toHaveLength(deadLettered);
});

test.each([
  ["REJECT", {}, NackAction.REJECT],
  ["outageBrake: false", { maxAttempts: 1, outageBrake: false }, NackAction.RETRY],
])("%s is not held back by the brake", async (_, policy, action) => {
  const queue = await kafka.topicWith(200);
  const server = await serve(queue, policy);
  await server.dispatch.nack({ leaseIds: ids(await new Puller(server, { queue, maxMessages: 200 }).got(200)), action });
  await until(async () => (await kafka.committed(queue))[0] === 200);
  expect(await kafka.consume(`${queue}.dlq`)).toHaveLength(200);
});

test("a dead letter that Kafka refuses stays open, shows why, and goes once it can", async () => {
  const queue = await kafka.createTopic();
  const deadLetterTopic = await kafka.createTopic({ settings: { "max.message.bytes": 1000 } });
  await kafka.produce(queue, [{ value: Buffer.alloc(5000) }, { value: "small" }]);
  const server = await serve(queue, { deadLetterTopic });
  const worker = new Puller(server, { queue });
  await server.dispatch.nack({ leaseIds: ids(await worker.got(2)), action: NackAction.REJECT });

  const why = expect.stringMatching(
    `offset 0 of ${queue}-0 stays open.*max.message.bytes of topic "${deadLetterTopic}"`,
  );
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([{ committedOffset: 0, backlog: 1, waitingFor: why }]),
  );
  expect((await server.admin.listQueues({})).queues).toMatchObject([{ ready: true, problems: [why] }]);

  await kafka.call("configure", { topic: deadLetterTopic, settings: { "max.message.bytes": 10_000 } });
  await until(async () => (await kafka.committed(queue))[0] === 2);
  expect((await kafka.consume(deadLetterTopic)).map(({ value }) => value?.length)).toEqual([5, 5000]);
  expect((await server.admin.listQueues({})).queues[0].problems).toEqual([]);
  expect(worker.leases).toHaveLength(2);
});

test("delayed messages that crowd the budget are fetched again, whole", async () => {
  const queue = await kafka.topicWith(1000, { bytes: 20_000 });
  const server = await serve(queue, {}, { maxBufferBytes: "2MiB" });
  const worker = new Puller(server, { queue, maxMessages: 20 }, async (leases) => {
    const [first, second] = [1, 2].map((count) => ids(leases.filter(({ attempt }) => attempt === count)));
    if (first.length > 0) await server.dispatch.nack({ leaseIds: first, delay: ms(2000) });
    if (second.length > 0) await server.dispatch.ack({ leaseIds: second });
  });
  await until(async () => (await kafka.committed(queue))[0] === 1000);
  expect(worker.leases).toHaveLength(2000);
  expect(worker.leases.filter(({ offset, value }) => text(value) !== String(offset).padEnd(20_000, "."))).toEqual([]);
});

test("the filter finishes what does not match, and dead-letters what it cannot evaluate", async () => {
  const queue = await kafka.createTopic();
  const order = (qty: number) => JSON.stringify({ cart: { items: [{ qty: 1 }, { qty }] } });
  const eu: [string, string][] = [["region", "eu"]];
  await kafka.produce(queue, [
    { key: "a", value: order(1), headers: eu },
    { key: "a", value: order(9), headers: eu },
    { key: "a", value: "not json", headers: eu },
    { key: "b", value: order(9), headers: eu },
    { key: "a", value: "not json", headers: [["region", "us"]] },
  ]);
  const server = await serve(queue, {
    filter: 'key == "a" && headers["region"] == "eu" && value.cart.items.exists(i, i.qty > 5)',
  });
  const worker = acker(server, { queue });
  await until(async () => (await kafka.committed(queue))[0] === 5);
  expect(offsets(worker.leases)).toEqual([1]);
  expect((await server.lag(queue)).outcomes).toMatchObject({ acked: 1, filtered: 3, deadLettered: 1 });
  const [letter] = await kafka.consume(`${queue}.dlq`);
  expect(letter.headers).toContainEqual([
    "__dlq.errors.message",
    Buffer.from("the filter could not be evaluated: the value is not JSON in UTF-8"),
  ]);
});
