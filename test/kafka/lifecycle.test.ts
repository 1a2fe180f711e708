import { Code } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { freePort } from "../support/ports.js";
import { acker, idleBecause, ids, ms, offsets, Puller } from "../support/puller.js";
import { launch, restart } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, until } from "../support/until.js";

test("SIGTERM stops leasing, takes acks, commits, leaves the group and exits 0", async () => {
  const queue = await kafka.topicWith(20);
  // Were it to wait out the grace period once nothing is leased, the test would time out.
  const server = await serve(queue, {}, { shutdownGrace: "1h" });
  const worker = new Puller(server, { queue, maxMessages: 5 });
  const leases = await worker.got(5);
  const exited = server.signal("SIGTERM");
  expect(await worker.ended).toMatchObject({ code: Code.Unavailable });
  expect((await server.readyz()).status).toBe(503);
  expect((await server.dispatch.ack({ leaseIds: ids(leases) })).failures).toEqual([]);

  expect(await exited).toBe(0);
  expect(await kafka.committed(queue)).toEqual([5]);
  expect((await kafka.call("group", { group: `sublet.${queue}` })).members).toEqual([]);
});

test("a clean restart keeps live leases, and a worker's new stream counts them", async () => {
  const queue = await kafka.topicWith(6);
  const server = await serve(queue, { lease: "10m" }, { shutdownGrace: "2s" });
  const held = await new Puller(server, { queue, maxMessages: 2 }).got(2);
  const next = await restart(server, "SIGTERM");

  const worker = new Puller(next, { queue, maxMessages: 3, heldLeaseIds: ids(held) });
  expect(offsets(await worker.got(1))).toEqual([2]);
  expect((await next.lag(queue)).partitions[0].leased).toBe(3);
  expect((await next.dispatch.extend({ leaseIds: ids(held), leaseDuration: ms(600_000) })).failures).toEqual([]);
  expect((await next.dispatch.ack({ leaseIds: ids(held) })).failures).toEqual([]);
  expect(offsets(await worker.got(3))).toEqual([2, 3, 4]);
  expect(worker.lost).toEqual([]);
});

test("SIGTERM ends a server that is still waiting to join", async () => {
  const queue = await kafka.topicWith(1);
  // The dead member holds the next join up for longer than the test may take.
  const dead = await serve(queue, {}, { kafka: { sessionTimeout: "20m" } });
  await dead.signal("SIGKILL");
  const server = await launch(dead.options);
  await until(async () => (await kafka.call("group", { group: `sublet.${queue}` })).members.length === 2);
  expect(await server.readyz()).toEqual({ status: 503, text: expect.stringContaining("joining") });
  expect(await server.signal("SIGTERM")).toBe(0);
});

test("with Kafka down it stays up, says why it is not ready, and stops cleanly", async () => {
  const nowhere = `127.0.0.1:${await freePort()}`;
  const server = await launch({ brokers: nowhere, queues: { orders: { topics: ["orders"] } } });
  expect(await idleBecause(server, "orders", IdleReason.KAFKA_UNREACHABLE)).toBe(
    `Kafka at ${nowhere} is unreachable: ECONNREFUSED`,
  );
  expect(await server.readyz()).toEqual({ status: 503, text: expect.stringContaining(nowhere) });
  expect((await fetch(`${server.url}/healthz`)).status).toBe(200);
  expect(await server.signal("SIGTERM")).toBe(0);
});

test("with the topic missing it says so, does not create it, and starts when it appears", async () => {
  const queue = uniqueName();
  const server = await launch({ brokers, queues: { [queue]: { topics: [queue], startFrom: "latest" } } });
  expect(await idleBecause(server, queue, IdleReason.BLOCKED)).toBe(`topic "${queue}" does not exist`);
  expect(await server.readyz()).toEqual({ status: 503, text: expect.stringContaining("does not exist") });
  expect(await kafka.call("topics")).not.toContain(queue);

  const worker = acker(server, { queue });
  await kafka.createTopic({ topic: queue });
  await kafka.fill(queue, 3);
  await eventually(async () => expect(await kafka.committed(queue)).toEqual([3]));
  expect(offsets(worker.leases)).toEqual([0, 1, 2]);
  await server.ready();
});

test("logs hold no payload, and nothing for each message", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  const lines = server.logs.length;
  await kafka.produce(queue, new Array(200).fill({ key: "secret-key", value: "secret-value" }));
  acker(server, { queue });
  await until(async () => (await kafka.committed(queue))[0] === 200);
  await server.signal("SIGTERM");
  expect(server.logs.length - lines).toBeLessThan(8);
  expect(JSON.stringify(server.logs)).not.toContain("secret");
});
