import { expect, onTestFinished, test } from "vitest";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { runLeaseId } from "../../src/wire/run-ids.js";
import { uniqueName } from "../support/java-client.js";
import { gate, startWorker } from "../support/library.js";
import { ms, numberOf, text } from "../support/puller.js";
import { balanced, startReplicas } from "../support/replicas.js";
import { RunPuller } from "../support/run-puller.js";
import { restart } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

const drained = (server, queue) => until(async () => (await server.lag(queue)).totalLag === 0);

test("runs carry what a consumer reads: every codec, headers and nulls, and nothing aborted or scheduled", async () => {
  const queue = await kafka.createTopic();
  const transaction = uniqueName();
  const some = (label: string) =>
    range(1500).map((n) => ({
      key: n % 3 === 0 ? null : n % 3 === 1 ? "" : `k${n}`,
      value: n % 50 === 0 ? null : `${label} ${n}`,
      headers:
        n % 7 === 0
          ? [
              ["h", null],
              ["h", `${n}`],
            ]
          : [],
    }));
  for (const codec of ["none", "gzip", "snappy", "lz4", "zstd"]) {
    await kafka.produce(queue, some(codec), { config: { "compression.type": codec } });
    await kafka.produce(queue, some(`in doubt ${codec}`), { transaction });
    await kafka.call("endTransaction", { transaction, commit: codec === "lz4" });
  }
  const later = [["sublet-deliver-at", `${Date.now() + 3_600_000}`]];
  await kafka.produce(
    queue,
    some("mixed").map((each, n) => (n === 700 ? { value: "later", headers: later } : each)),
  );
  const expected = (await kafka.consume(queue)).filter(({ value }) => `${value}` !== "later");

  const worker = new RunPuller(await serve(queue), { queue, maxMessages: 2000 });
  await until(() => worker.leases.length >= expected.length);
  const bytes = (value) => (value === null || value === undefined ? null : text(value));
  expect(
    worker.leases
      .map(({ offset, timestampMs, key, value, headers }) => [
        Number(offset),
        Number(timestampMs),
        bytes(key),
        bytes(value),
        headers.map((each) => [each.key, bytes(each.value)]),
      ])
      .sort((a, b) => a[0] - b[0]),
  ).toEqual(
    expected.map(({ offset, timestampMs, key, value, headers }) => [
      offset,
      timestampMs,
      bytes(key),
      bytes(value),
      headers.map(([name, each]) => [name, bytes(each)]),
    ]),
  );
  expect(worker.inRuns.size).toBeGreaterThan(0);
});

test("runs pass over the holes of a compacted topic", async () => {
  const settings = { "cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0 };
  const queue = await kafka.createTopic({ settings });
  await kafka.produce(
    queue,
    range(12_000).map((n) => ({ key: n % 100 < 10 ? "again" : `k${n}`, value: `${n}` })),
  );
  await until(async () => {
    await kafka.produce(queue, [{ key: uniqueName() }]);
    return (await kafka.consume(queue)).filter(({ key }) => `${key}` === "again").length === 1;
  });
  const server = await serve(queue);
  const worker = new RunPuller(server, { queue, maxMessages: 2000 });
  await drained(server, queue);
  expect(sorted(worker.leases.map(({ offset }) => Number(offset)))).toEqual(
    (await kafka.consume(queue)).map(({ offset }) => offset),
  );
  expect(worker.inRuns.size).toBeGreaterThan(0);
});

test.each([{ ordering: "key" }, { filter: 'topic != ""' }])("a queue with %o gives single leases", async (policy) => {
  const queue = await kafka.topicWith(8000, { keys: 4000 });
  const server = await serve(queue, policy);
  const worker = new RunPuller(server, { queue, maxMessages: 2000 });
  await drained(server, queue);
  expect([worker.leases.length, worker.inRuns.size]).toEqual([8000, 0]);
});

test("a lease of a run is rejected, extended, left to expire and handed over on its own", async () => {
  const queue = await kafka.topicWith(20_000);
  let server = await serve(queue, { lease: "1h" });
  const kept = [];
  const worker = new RunPuller(server, { queue, maxMessages: 2000 }, (lease, isInRun) => {
    const keeps = isInRun && kept.length < 3;
    if (keeps) kept.push(lease);
    return !keeps;
  });
  await until(async () => (await server.lag(queue)).outcomes.acked === 19_997);
  const [rejected, expiring, held] = kept;
  await server.dispatch.nack({ leaseIds: [rejected.id], action: 3, error: "no" });
  await server.dispatch.extend({ leaseIds: [expiring.id], leaseDuration: ms(100) });
  await until(async () => (await server.lag(queue)).outcomes.acked === 19_998);
  expect(worker.lost).toEqual([expiring.id]);
  expect(worker.leases.slice(20_000)).toMatchObject([{ offset: expiring.offset, attempt: 2 }]);
  await eventually(async () =>
    expect((await kafka.consume(`${queue}.dlq`)).map(({ value }) => text(value))).toEqual([text(rejected.value)]),
  );

  server = await restart(server, "SIGTERM");
  await eventually(async () => expect((await server.lag(queue)).partitions).toMatchObject([{ leased: 1, backlog: 1 }]));
  expect((await server.dispatch.ack({ leaseIds: [held.id], waitForCommit: true })).failures).toEqual([]);
  expect(await kafka.committed(queue)).toEqual([20_000]);
});

test("a span is only for acks, and only for so many leases", async () => {
  const queue = await kafka.topicWith(10);
  const { dispatch } = await serve(queue);
  const [{ id }] = (await dispatch.receive({ queue, maxMessages: 1 })).leases;
  const prefix = id.split(":").slice(0, 5).join(":");
  const leaseIds = [runLeaseId(prefix, 0, 2)];
  for (const { failures } of [await dispatch.nack({ leaseIds }), await dispatch.extend({ leaseIds })])
    expect(failures).toMatchObject([{ reason: LeaseFailureReason.INVALID_ID }]);
  await expect(dispatch.ack({ leaseIds: [runLeaseId(prefix, 0, 100_001)] })).rejects.toThrow(
    /invalid_argument.*at most 100000 leases/,
  );
});

test("through a rolling restart, workers on every replica get runs from every owner, and each message once", async () => {
  const queue = await kafka.createTopic({ partitions: 6 });
  const servers = await startReplicas(brokers, queue, 3);
  const seen: number[] = [];
  const workers = servers.map(({ url }) =>
    startWorker({ server: url, queue, concurrency: 500 }, ({ value }) => void seen.push(numberOf({ value }))),
  );
  for (const index of range(3)) {
    const filling = kafka.fill(queue, 60_000, { from: index * 60_000 });
    await until(() => seen.length > index * 60_000 + 5000);
    servers[index] = await restart(servers[index], "SIGTERM");
    await Promise.all([filling, balanced(servers, queue)]);
  }
  await drained(servers[0], queue);
  expect(seen.length).toBe(180_000);
  expect(new Set(seen).size).toBe(180_000);

  await Promise.all(workers.map((worker) => worker.stop()));
  await kafka.fill(queue, 60_000);
  const far = new RunPuller(servers[0], { queue, maxMessages: 2000 });
  await drained(servers[0], queue);
  expect(new Set([...far.inRuns].map(({ partition }) => partition)).size).toBe(6);
});

test("a busy queue still serves a small worker, and its slow jobs hold up no others", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue, { lease: "1h" });
  const end = gate();
  onTestFinished(end.open);
  const slow: number[] = [];
  const options = { server: server.url, queue };
  const workers = [
    startWorker({ ...options, concurrency: 3 }, ({ value }) => slow.push(numberOf({ value })) && end.opened),
    startWorker({ ...options, concurrency: 1000 }, ({ value }) =>
      numberOf({ value }) % 1000 === 999 ? end.opened : undefined,
    ),
  ];
  await until(() => workers.every((worker) => worker.status().connected));
  await kafka.fill(queue, 50_000);
  await until(() => slow.length === 3);
  const held = new Set([...slow, ...range(50).map((n) => n * 1000 + 999)]).size;
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([{ leased: held, backlog: held }]),
  );
});
