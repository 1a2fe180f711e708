import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { startWorker } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { acker, ids, ms, Puller } from "../support/puller.js";
import { balanced, ownerOf, startReplicas } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { eventually, range, until } from "../support/until.js";

test("three replicas with no workers do not save a rateLimit up into a burst", async () => {
  const queue = await kafka.topicWith(60, { partitions: 3 });
  const servers = await startReplicas(brokers, queue, 3, { rateLimit: 1 });
  await until(async () => (await servers[0].lag(queue)).partitions.every(({ ready }) => ready > 0));
  // The idle time is the subject: it is worth three leases.
  await sleep(3000);

  // Times count from before any lease was asked for, so a slow machine can only make the rate look lower.
  const startedAtMs = performance.now();
  const seconds: number[] = [];
  for (const server of servers)
    new Puller(server, { queue }, (leases) =>
      seconds.push(...leases.map(() => (performance.now() - startedAtMs) / 1000)),
    );
  await until(() => seconds.length >= 4);
  const early = seconds.filter((elapsed, index) => index + 1 > 1 + (elapsed + 0.15));
  expect(early, `leases came after ${seconds.map((each) => each.toFixed(2))} s`).toEqual([]);
});

test("maxInFlight holds while the links between replicas are down, and its places come back afterwards", async () => {
  const queue = await kafka.createTopic({ partitions: 2 });
  const queues = { [queue]: { topics: queue, lease: "10m", maxInFlight: 4 } };
  const proxies = await Promise.all(range(2).map(async () => new TcpProxy(await freePort()).start()));
  for (const proxy of proxies) onTestFinished(() => proxy.stop());
  const servers = await Promise.all(
    proxies.map(({ target, port }) =>
      launch({ brokers, queues, listen: `127.0.0.1:${target}`, advertise: `127.0.0.1:${port}` }),
    ),
  );
  await balanced(servers, queue);
  // The owner of the first partition keeps the count, so the leases are taken from the other.
  const [keeper, other] = [await ownerOf(servers, queue, 0), await ownerOf(servers, queue, 1)];
  const messages = (partition: number) => range(4).map(() => ({ partition }));
  await kafka.produce(queue, messages(1));
  const held = await new Puller(other, { queue, maxMessages: 4, limit: 4n }).got(4);
  await kafka.produce(queue, messages(0));
  await until(async () => (await keeper.lag(queue)).partitions[0].ready === 4);

  for (const proxy of proxies) proxy.refuse();
  for (const server of servers) await server.logged(/cannot be reached/);
  // The call outlasts the 5 s for which a replica waits to hear from the others after a rebalance.
  expect((await keeper.dispatch.receive({ queue, wait: ms(6000) })).leases.length).toBe(0);
  for (const proxy of proxies) proxy.heal();
  await balanced(servers, queue);
  expect((await keeper.dispatch.receive({ queue, wait: ms(0) })).leases.length).toBe(0);

  acker(keeper, { queue });
  await other.dispatch.ack({ leaseIds: ids(held) });
  await eventually(async () => expect(await kafka.committed(queue, 2)).toEqual([4, 4]));
});

test.each([{ maxInFlight: 12 }, { rateLimit: 60 }])(
  "with %o, the others go on within the limit while the keeper is dead",
  async (limit) => {
    const queue = await kafka.createTopic({ partitions: 3 });
    // The dead keeper stays in the group for as long as the test can last.
    const servers = await startReplicas(
      brokers,
      queue,
      3,
      { ...limit, lease: "10m" },
      { kafka: { sessionTimeout: "10m" } },
    );
    const keeper = await ownerOf(servers, queue, 0);
    const others = servers.filter((server) => server !== keeper);
    await kafka.produce(
      queue,
      range(4000).map((n) => ({ partition: 1 + (n % 2) })),
    );
    const counts = [0, 0, 0];
    let [running, most] = [0, 0];
    const startedAtMs = performance.now();
    for (const { url } of others) {
      startWorker({ server: url, queue, concurrency: 50, prefetch: 0 }, async ({ partition }) => {
        counts[partition]++;
        most = Math.max(most, ++running);
        await sleep(40 + (counts[partition] % 7) * 10);
        running--;
      });
    }
    await until(() => counts[1] > 30 && counts[2] > 30);
    await keeper.signal("SIGKILL");
    const before = [...counts];
    await until(() => counts[1] + counts[2] > before[1] + before[2] + 150);
    expect(most).toBeLessThanOrEqual(limit.maxInFlight ?? Infinity);
    expect(counts[1] + counts[2]).toBeLessThanOrEqual(
      ((limit.rateLimit ?? Infinity) * (performance.now() - startedAtMs + 500)) / 1000,
    );
  },
);

test("a share outlasts a higher limit and falls with a lower one, and Explain names it", async () => {
  const queue = await kafka.createTopic({ partitions: 2 });
  const servers = await startReplicas(
    brokers,
    queue,
    2,
    { maxInFlight: 8, lease: "10m" },
    { kafka: { sessionTimeout: "10m" } },
  );
  const [keeper, other] = [await ownerOf(servers, queue, 0), await ownerOf(servers, queue, 1)];
  await kafka.produce(
    queue,
    range(50).map(() => ({ partition: 1 })),
  );
  const worker = new Puller(other, { queue, maxMessages: 20 });
  await worker.got(8);
  await keeper.signal("SIGKILL");
  const explained = async () =>
    (await other.admin.explain({ queue })).partitions.find(({ partition }) => partition === 1)?.advice;
  await eventually(async () =>
    expect(await explained()).toMatch(/keeps count of the queue's limits, and this replica is using all of its share/),
  );

  for (const [maxInFlight, acked, expected] of [
    [100, 0, 12],
    [50, 8, 14],
  ]) {
    await other.admin.updateQueue({ queue, config: { maxInFlight }, updateMask: { paths: ["max_in_flight"] } });
    await other.dispatch.ack({ leaseIds: ids(worker.leases.slice(acked)) });
    await worker.got(expected);
    expect((await other.lag(queue)).partitions[1].leased).toBe(maxInFlight === 100 ? 4 : 2);
  }
});
