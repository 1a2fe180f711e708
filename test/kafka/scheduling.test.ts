import { expect, test } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { createPublisher } from "../../src/worker/index.js";
import { uniqueName } from "../support/java-client.js";
import { startWorker, sublet } from "../support/library.js";
import { acker, ms, offsets, Puller, text } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { metricOf, StoredState } from "../support/spilling.js";
import { eventually, until } from "../support/until.js";

const HOUR_MS = 3_600_000;
const dueAt = (value: string | null): [string, string | null][] => [["sublet-deliver-at", value]];
const SHORT_RETENTION = { "retention.ms": "8000", "segment.ms": "500", "file.delete.delay.ms": "0" };

test("every way to schedule is never early, through kill -9 too", async () => {
  const queue = await kafka.createTopic();
  const first = await serve(queue);
  const atMs = Date.now() + 12_000;
  const at = new Date(atMs).toISOString();
  await kafka.produce(queue, [
    {
      value: "millis",
      headers: [["sublet-deliver-a", "x"], ...dueAt("1"), ...dueAt(`${atMs}`), ["sublet-deliver-at2", null]],
    },
    { value: "rfc", headers: dueAt(at) },
  ]);
  const publisher = createPublisher({ server: first.url });
  await publisher.publish(queue, [
    { value: "date", deliverAt: new Date(atMs) },
    { value: "delayMs", delayMs: 12_000 },
  ]);
  publisher.close();
  expect((await sublet(["publish", queue, "at", "--at", at, "--server", first.url])).stdout).toMatch(
    /^Published 1 message .*, due /,
  );
  expect((await sublet(["publish", queue, "delay", "--delay", "12s", "--server", first.url])).stdout).toContain(
    "due in 12s",
  );

  const server = await restart(first, "SIGKILL");
  const seen: [string, number, boolean][] = [];
  startWorker(
    { server: server.url, queue, decode: "text" },
    ({ value, attempt }) => void seen.push([value as string, attempt, Date.now() >= atMs]),
  );
  await until(() => seen.length === 6);
  expect(seen.sort()).toEqual(["at", "date", "delay", "delayMs", "millis", "rfc"].map((value) => [value, 1, true]));
});

test("an operator sees a scheduled message, runs one and skips one, and a bad header is dead-lettered", async () => {
  const queue = await kafka.createTopic();
  const atMs = Math.round(Date.now() / 1000) * 1000 + 5 * HOUR_MS;
  await kafka.produce(
    queue,
    [`${atMs}`, `${atMs + 1000}`, `${atMs / 1000}`, null].map((value) => ({ key: "k", headers: dueAt(value) })),
  );
  const server = await serve(queue);
  const run = async (...args: string[]) =>
    (await sublet([args[0], queue, ...args.slice(1), "--server", server.url])).stdout;
  const worker = acker(server, { queue });
  await eventually(async () => expect(await server.lag(queue)).toMatchObject({ totalBacklog: 2 }));
  expect(await run("lag")).toContain(
    `2 scheduled. The next is due at ${new Date(atMs).toISOString().replace(".000", "")}.`,
  );
  expect(await run("explain")).toMatch(/^Nothing is due\. .* the next is due in 5 h\./);
  expect(await run("messages", "--state", "scheduled")).toMatch(/ 0 {2}scheduled +k +0 +- +5h\n.* 1 {2}scheduled/);
  expect((await kafka.consume(`${queue}.dlq`)).map(({ headers }) => text(headers.at(-2)?.[1]))).toEqual([
    expect.stringContaining("looks like seconds"),
    "the header sublet-deliver-at has no value",
  ]);
  await run("retry", "--partition", "0", "--offset", "1");
  await run("skip", "--partition", "0", "--offset", "0", "--yes");
  await until(async () => (await kafka.committed(queue))[0] === 4);
  expect(offsets(worker.leases)).toEqual([1]);
});

test.each([
  [["--delay", "10"], /has no unit/],
  [["--delay", "401d"], /from 0ms to 400d/],
  [["--at", "2030-01-31T08:00"], /has no time zone/],
  [["--at", "2999-01-31T08:00Z"], /"2999-01-31T08:00Z" is more than 400 days ahead/],
  [["--at", "2027-01-31T08:00Z", "--delay", "1m"], /cannot be used with/],
])("publish refuses %j", async (flags, error) => {
  expect(await sublet(["publish", "any", "value", ...flags])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(error),
  });
});

test("retried, scheduled and parked messages outlive segments that Kafka really deletes, and kill -9", async () => {
  const queue = await kafka.createTopic({ settings: { ...SHORT_RETENTION, "max.message.bytes": "4000000" } });
  const state = new StoredState(kafka, uniqueName(), queue);
  const first = await serve(queue, { ordering: "key", onOffsetOutOfRange: "fail" }, { namespace: state.namespace });
  const worker = new Puller(first, { queue, maxMessages: 10 });
  const large = Buffer.alloc(3_000_000, "large");
  await kafka.produce(
    queue,
    [
      {
        key: "a",
        value: null,
        headers: [
          ["h", null],
          ["h", ""],
        ],
      },
      { key: "b", value: large, headers: dueAt(`${Date.now() + HOUR_MS}`) },
      { key: "c", value: "done" },
      { key: "a", value: "" },
      { key: "b", value: "behind" },
    ],
    { config: { "max.request.size": "4000000" } },
  );
  const written = await kafka.consume(queue);
  const [retried, done] = await worker.got(2);
  worker.close();
  await first.dispatch.nack({ leaseIds: [retried.id], delay: ms(HOUR_MS) });
  await first.dispatch.ack({ leaseIds: [done.id], waitForCommit: true });
  await eventually(async () => expect((await first.lag(queue)).partitions).toMatchObject([{ startOffset: 5 }]));
  expect(await state.liveKeys()).toHaveLength(4);

  const server = await restart(first, "SIGKILL");
  await eventually(async () =>
    expect((await server.lag(queue)).partitions).toMatchObject([{ delayed: 1, scheduled: 1, parked: 2 }]),
  );
  const after = acker(server, { queue });
  for (const offset of [0, 1]) {
    await server.admin.resolveMessage({ queue, offset: BigInt(offset), action: Resolution.RETRY });
    await after.got(2 * offset + 2);
  }
  expect(after.leases.map(({ topic, offset, attempt }) => [topic, Number(offset), attempt])).toEqual([
    [queue, 0, 2],
    [queue, 3, 1],
    [queue, 1, 1],
    [queue, 4, 1],
  ]);
  for (const { offset, key, value, headers, timestampMs } of after.leases) {
    const own = written[Number(offset)];
    expect([text(key), text(value), Number(timestampMs)]).toEqual([
      text(own.key),
      text(own.value) ?? undefined,
      own.timestampMs,
    ]);
    expect(headers.map((each) => [each.key, text(each.value)])).toEqual(
      own.headers.map(([name, bytes]) => [name, text(bytes) ?? undefined]),
    );
  }
  await eventually(async () => expect(await state.liveKeys()).toEqual([]));
  expect(await server.lag(queue)).toMatchObject({ totalLag: 0, outcomes: { missed: 0 } });
});

test("an unread backlog that retention nears gets a warning with the time that is left, and retention.bytes gets one too", async () => {
  const queue = await kafka.createTopic({
    settings: { "retention.ms": `${10 * HOUR_MS}`, "retention.bytes": "1000000000" },
  });
  const timestampMs = Date.now() - 7 * HOUR_MS;
  await kafka.produce(
    queue,
    Array.from({ length: 400 }, () => ({ value: "x".repeat(10_000), timestampMs })),
  );
  const server = await serve(queue, {}, { namespace: uniqueName() });
  await eventually(async () =>
    expect(await server.admin.explain({ queue })).toMatchObject({
      cause: Cause.NO_WORKERS,
      advice: expect.stringContaining(`unread messages of ${queue}-0 in 3 h`),
    }),
  );
  expect((await metricOf(server, "sublet_retention_left_seconds")) / 3600).toBeCloseTo(3, 0);
  expect(server.logs.filter(({ msg }) => /retention\.bytes/.test(String(msg)))).toHaveLength(1);
});
