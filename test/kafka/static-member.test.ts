import { expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { freePort } from "../support/ports.js";
import { acker } from "../support/puller.js";
import { balanced, startReplicas } from "../support/replicas.js";
import { launch, restart } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually } from "../support/until.js";

// No test here lasts as long as this session, so none passes by waiting for a member to expire.
const LONG_SESSION = { sessionTimeout: "10m" };

async function expectDrained(server, queue: string, partitions: number, count: number) {
  acker(server, { queue, maxMessages: 100 });
  await eventually(async () => expect((await kafka.committed(queue, partitions)).reduce((a, b) => a + b)).toBe(count));
}

test("a server that is killed and started again at its address has its partitions at once, alone or among others", async () => {
  const queue = await kafka.topicWith(60, { partitions: 6 });
  const servers = await startReplicas(brokers, queue, 3, {}, { kafka: LONG_SESSION });
  // One of them leads the group.
  for (const [index, server] of servers.entries()) {
    servers[index] = await restart(server, "SIGKILL");
    await balanced(servers, queue);
  }
  for (const server of servers.slice(1)) await server.signal("SIGTERM");
  await expectDrained(await restart(servers[0], "SIGKILL"), queue, 6, 60);
});

test("with an instanceId, it may come back at another address and with other topics", async () => {
  const [queue, added] = [await kafka.topicWith(20, { partitions: 2 }), await kafka.topicWith(5)];
  const first = await serve(queue, {}, { kafka: { ...LONG_SESSION, instanceId: uniqueName() } });
  const other = await serve(queue, {}, { kafka: LONG_SESSION });
  await balanced([first, other], queue);
  const queues = { [queue]: { topics: [queue, added] } };
  const back = await restart(first, "SIGKILL", { listen: `127.0.0.1:${await freePort()}`, queues });
  await expectDrained(other, queue, 2, 20);
  await eventually(async () => expect((await kafka.commits(`sublet.${queue}`))[`${added}-0`]?.offset).toBe(5));
  expect(back.logs.filter(({ msg }) => /instanceId/.test(msg))).toEqual([]);
});

test("of two servers with one instanceId, the first says so and goes on without it, and they share the work", async () => {
  const queue = await kafka.topicWith(40, { partitions: 4 });
  const first = await serve(queue, {}, { kafka: { ...LONG_SESSION, instanceId: "twin" } });
  const second = await launch(first.options);
  await first.logged(/kafka.instanceId "twin" is not used from now on, since another server has the same one/);
  await balanced([first, second], queue);
  await expectDrained(first, queue, 4, 40);
  expect(second.logs.filter(({ msg }) => /instanceId/.test(msg))).toEqual([]);
});
