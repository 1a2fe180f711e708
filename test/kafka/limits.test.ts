import { expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { idleBecause, ids, Puller } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { range, until } from "../support/until.js";

// That the rate is also reached is checked on the fake clock, where a busy machine cannot lower it.
test("rateLimit is never passed by 5%, across many workers", async () => {
  const queue = await kafka.topicWith(5000, { partitions: 3 });
  const server = await serve(queue, { rateLimit: 200 });
  const startedAt = performance.now();
  const workers = range(20).map(() => new Puller(server, { queue, maxMessages: 1000 }));
  const total = () => workers.reduce((sum, { leases }) => sum + leases.length, 0);
  await until(() => total() >= 600);
  expect(total() / ((performance.now() - startedAt) / 1000)).toBeLessThan(200 * 1.05);
  await idleBecause(server, queue, IdleReason.RATE_LIMIT);
});

test("maxInFlight holds exactly, across many workers", async () => {
  const queue = await kafka.topicWith(400, { partitions: 3 });
  const server = await serve(queue, { maxInFlight: 7 });
  const held: string[] = [];
  let most = 0;
  for (const _ of range(20)) {
    new Puller(server, { queue }, (leases) => {
      most = Math.max(most, held.push(...ids(leases)));
    });
  }
  await until(() => held.length === 7);
  await idleBecause(server, queue, IdleReason.IN_FLIGHT_LIMIT);
  for (let done = 0; done < 400; done++) await server.dispatch.ack({ leaseIds: [await until(() => held.shift())] });
  expect(most).toBe(7);
});
