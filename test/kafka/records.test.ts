import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, idleBecause, numberOf, offsets, Puller, text } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, until } from "../support/until.js";

const HUGE = { "max.message.bytes": 50_000_000 };

test("all four codecs, mixed in one partition, in small batches and large", async () => {
  const queue = await kafka.createTopic({ settings: HUGE });
  const values: string[] = [];
  for (const codec of ["gzip", "snappy", "none", "lz4", "zstd"]) {
    for (const count of [1, 1000]) {
      const batch = range(count).map(() => randomBytes(20).toString("hex").repeat(30));
      await kafka.produce(
        queue,
        batch.map((value) => ({ value })),
        { config: { "compression.type": codec, "batch.size": 4_000_000, "linger.ms": 5000 } },
      );
      values.push(...batch);
    }
  }
  const leases = await acker(await serve(queue), { queue }).got(values.length);
  expect(leases.map(({ value }) => text(value))).toEqual(values);
});

test("aborted records never appear, an open transaction is reported, and a final marker leaves no lag", async () => {
  const queue = await kafka.createTopic();
  const [a, b] = [uniqueName(), uniqueName()];
  const write = (value: string, transaction?: string) =>
    kafka.produce(queue, [{ key: Buffer.alloc(4), value }], { transaction });
  const end = (transaction: string, commit: boolean) => kafka.call("endTransaction", { transaction, commit });
  await write("aborted 1", a);
  await write("kept 1", b);
  await write("kept 2");
  await write("aborted 2", a);
  await end(a, false);
  await write("kept 3", a);
  await end(b, true);
  await write("aborted 3", b);
  await end(a, true);
  await end(b, false);
  const [{ offset }] = await write("kept 4", a);

  const server = await serve(queue);
  const worker = acker(server, { queue });
  await worker.got(3);
  expect(await idleBecause(server, queue, IdleReason.OPEN_TRANSACTION)).toContain(`offset ${offset}`);
  await end(a, true);
  await worker.got(4);
  await write("aborted 4", b);
  await end(b, false);
  await eventually(async () =>
    expect(await server.lag(queue)).toMatchObject({ totalLag: 0, totalBacklog: 0, partitions: [{ endOffset: 14 }] }),
  );
  expect(worker.leases.map(({ value }) => text(value))).toEqual(["kept 1", "kept 2", "kept 3", "kept 4"]);
});

test("a compacted topic, with holes and emptied batches, is read to its end", async () => {
  const queue = await kafka.createTopic({
    settings: { "cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0 },
  });
  // Each call is a new producer, and Kafka keeps a producer's last batch even when it has emptied it.
  for (const round of range(5)) await kafka.fill(queue, 100, { from: round * 100, keys: round === 2 ? 30 : 10 });
  await until(async () => {
    await kafka.produce(queue, [{ key: uniqueName() }]);
    return (await kafka.consume(queue)).filter(({ offset }) => offset < 500).length === 30;
  });
  const expected = (await kafka.consume(queue)).map(({ offset }) => offset);
  const server = await serve(queue);
  const worker = acker(server, { queue });
  await until(async () => (await server.lag(queue)).totalLag === 0);
  expect(offsets(worker.leases)).toEqual(expected);
});

test("tombstones, empty values, binary keys and odd headers arrive as produced", async () => {
  const queue = await kafka.createTopic();
  const names = ["dup", "__proto__", "", "2", "1", "naïve ✓", "dup"];
  const headers = names.map((name, index): [string, Buffer | null] => [
    name,
    index === 1 ? null : Buffer.alloc(index, 0xfe),
  ]);
  const records = [
    { key: Buffer.from([0, 0xff, 0xc3]), value: null, headers, timestampMs: Date.now() - 5 },
    { key: null, value: Buffer.alloc(0), headers: [], timestampMs: Date.now() - 1000 },
    { key: Buffer.alloc(0), value: Buffer.from([0]), headers: [], timestampMs: Date.now() },
  ];
  await kafka.produce(queue, records);
  const bytes = (value?: Uint8Array) => (value ? Buffer.from(value) : null);
  const leases = await new Puller(await serve(queue), { queue }).got(3);
  expect(
    leases.map((lease) => ({
      key: bytes(lease.key),
      value: bytes(lease.value),
      headers: lease.headers.map(({ key, value }) => [key, bytes(value)]),
      timestampMs: Number(lease.timestampMs),
    })),
  ).toEqual(records);
});

test("a message larger than the fetch, max_bytes, the budget and 4 MiB goes alone", async () => {
  const queue = await kafka.createTopic({ partitions: 2, settings: HUGE });
  const value = randomBytes(9_000_000);
  await kafka.produce(
    queue,
    [0, 1].flatMap((partition) => [
      { partition, value: "before" },
      { partition, value },
      { partition, value: "after" },
    ]),
  );
  const server = await serve(queue, {}, { maxBufferBytes: "4MiB" });
  const leases = await acker(server, { queue, maxBytes: 1_000_000n }).got(6);
  expect(leases.filter(({ offset }) => offset === 1n).map((lease) => value.equals(lease.value as Uint8Array))).toEqual([
    true,
    true,
  ]);
});

test("responses stay under 4 MiB, as JSON too", async () => {
  const queue = await kafka.topicWith(60, { bytes: 400_000, partitions: 12 });
  const server = await serve(queue);
  await until(async () => (await server.lag(queue)).partitions.every(({ ready }) => ready >= 2));
  const request = {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ queue, maxMessages: 60 }),
  };
  const { byteLength } = await (await fetch(`${server.url}/sublet.v1.DispatchService/Receive`, request)).arrayBuffer();
  expect(byteLength).toBeGreaterThan(2 * 2 ** 20);
  expect(byteLength).toBeLessThan(4 * 2 ** 20);
});

test("a batch of 200,000 records", async () => {
  const queue = await kafka.topicWith(200_000, {
    settings: HUGE,
    config: { "batch.size": 20_000_000, "linger.ms": 60_000 },
  });
  const server = await serve(queue);
  const worker = acker(server, { queue });
  await until(async () => (await kafka.committed(queue))[0] === 200_000);
  expect(worker.leases.map(numberOf)).toEqual(range(200_000));
});

test("a batch that inflates past the limit stops its own partition and nothing else", async () => {
  const queue = await kafka.createTopic({ partitions: 2, settings: HUGE });
  await kafka.produce(queue, [{ partition: 0 }]);
  // Partitions take turns, so the even message lands on partition 0.
  await kafka.fill(queue, 1, { bytes: 129 * 2 ** 20, config: { "compression.type": "zstd" } });
  await kafka.produce(queue, [{ partition: 0 }, { partition: 1 }]);
  const server = await serve(queue);
  acker(server, { queue });
  const why = `${queue}-0 is stopped at offset 1, at a batch that cannot be read: it inflates past the limit of 128 MiB`;
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([{ committedOffset: 1, waitingFor: why }, { lag: 0 }]),
  );
  expect(await server.readyz()).toEqual({ status: 200, text: expect.stringContaining(why) });
});

test("queues with no worker, on batches larger than their shares, neither pass the budget nor starve another", async () => {
  const queue = await kafka.topicWith(12_000, { bytes: 8, config: { "batch.size": 500_000, "linger.ms": 60_000 } });
  const idle = range(3).map((index) => `${queue}-idle${index}`);
  const queues = Object.fromEntries([...idle, queue].map((name) => [name, { topics: queue }]));
  const server = await serve(queue, {}, { queues, maxBufferBytes: "8MiB" });
  for (const name of idle)
    await until(async () => (await server.admin.listMessages({ queue: name })).messages.length > 0);
  const worker = acker(server, { queue });
  expect((await worker.got(12_000)).map(numberOf)).toEqual(range(12_000));
  const metrics = await (await fetch(`${server.url}/metrics`)).text();
  const used = [...metrics.matchAll(/^sublet_buffer_bytes\S* (\d+)/gm)].map(([, bytes]) => Number(bytes));
  expect(used.length).toBeGreaterThan(0);
  expect(used.reduce((sum, bytes) => sum + bytes)).toBeLessThan(8 * 2 ** 20);
});
