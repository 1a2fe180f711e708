import { expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, ids, ms, numberOf, Puller } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

const MIB = 2 ** 20;

test("leases that filled the budget before a restart are read again once they expire", async () => {
  const queue = await kafka.topicWith(3000, { partitions: 12, bytes: 100 });
  const server = await serve(queue, { lease: "10m" }, { maxBufferBytes: "1MiB" });
  const first = new Puller(server, { queue, maxMessages: 5000 });
  await until(() => first.leases.length === 3000 || first.idle.some(({ reason }) => reason === IdleReason.BUFFER_FULL));
  first.close();
  // Long enough to be live when the next server starts.
  await server.dispatch.extend({ leaseIds: ids(first.leases), leaseDuration: ms(15_000) });

  const next = await restart(server, "SIGTERM");
  expect((await next.lag(queue)).partitions.some(({ leased }) => leased > 0)).toBe(true);
  const worker = acker(next, { queue });
  expect(sorted((await worker.got(3000)).map(numberOf))).toEqual(range(3000));
  await eventually(async () => expect((await next.lag(queue)).totalLag).toBe(0));
});

test("large retries that come due with no worker stay within the budget and one batch, and another queue flows", async () => {
  const [queue, other] = [await kafka.topicWith(24, { partitions: 24, bytes: 900_000 }), await kafka.createTopic()];
  const queues = { [queue]: { topics: queue }, [other]: { topics: other } };
  const server = await serve(queue, {}, { queues, maxBufferBytes: "4MiB" });
  let mostBytes = 0;
  /** Waits for a condition, and measures memory meanwhile. */
  const watching = (check: (lag: { partitions: { delayed: number; leased: number }[] }) => unknown) =>
    eventually(async () => {
      const lag = await server.lag(queue);
      mostBytes = Math.max(mostBytes, lag.bufferBytes + (await server.lag(other)).bufferBytes);
      check(lag);
    });

  const first = new Puller(server, { queue, maxMessages: 24, maxBytes: 2n ** 25n, limit: 24n });
  await watching(() => expect(first.leases.length).toBe(24));
  await server.dispatch.nack({ leaseIds: ids(first.leases), delay: ms(1000) });
  await watching(({ partitions }) => expect(partitions.filter(({ delayed, leased }) => delayed + leased)).toEqual([]));

  await kafka.fill(other, 100);
  const small = acker(server, { queue: other });
  await watching(() => expect(small.leases.length, `with ${mostBytes} bytes held`).toBe(100));
  const large = acker(server, { queue });
  await watching(() => expect(large.leases.length).toBe(24));
  expect(mostBytes).toBeLessThanOrEqual(4 * MIB + MIB);
});
