import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { freePort } from "../support/ports.js";
import { acker, ids, numberOf, Puller } from "../support/puller.js";
import { launch, serveOn } from "../support/serve.js";
import { type ServerOptions, ServerProcess } from "../support/server-process.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { eventually, range, until } from "../support/until.js";
import { commitReaches, finish, numbers, warned, warnings } from "./support/checks.js";
import { type Broker, startBroker } from "./support/java.js";
import { manyTopics } from "./support/many-topics.js";

const EXPIRY_TIMEOUT_MS = 240_000;
let broker: Broker;
let kafka: Broker["kafka"];
let proxy: TcpProxy;

beforeAll(async () => {
  const [proxied, controller] = [await freePort(), await freePort()];
  proxy = await new TcpProxy(proxied).start();
  broker = await startBroker({
    properties: (port) => ({
      "offsets.retention.minutes": 1,
      "offsets.retention.check.interval.ms": 500,
      "controller.quorum.voters": `1@127.0.0.1:${controller}`,
      listeners: `PLAINTEXT://127.0.0.1:${port},PROXIED://127.0.0.1:${proxied},CONTROLLER://127.0.0.1:${controller}`,
      "advertised.listeners": `PLAINTEXT://127.0.0.1:${port},PROXIED://127.0.0.1:${proxy.port}`,
      "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT",
    }),
  });
  kafka = broker.kafka;
});
afterAll(() => {
  proxy.stop();
  return broker.stop();
});

const countCommits = async (group: string) => Object.keys(await kafka.commits(group)).length;
const expired = (group: string) => until(async () => (await countCommits(group)) === 0, EXPIRY_TIMEOUT_MS);

describe("a server that was stopped until its commits expired", () => {
  const stopped: Record<string, { queue: string; options: ServerOptions }> = {};

  // Both queues wait out the same minute. Each has 15 messages, which are finished only under `earliest`.
  beforeAll(async () => {
    for (const startFrom of ["latest", "earliest"]) {
      const queue = await kafka.createTopic();
      const options = { brokers: kafka.brokers, queues: { [queue]: { topics: [queue], startFrom } } };
      const server = new ServerProcess(options);
      try {
        await server.listening();
        await commitReaches(kafka, queue, 0);
        await kafka.fill(queue, 15);
        for (let left = startFrom === "earliest" ? 15 : 0; left > 0; ) {
          const { leases } = await server.dispatch.receive({ queue });
          await server.dispatch.ack({ leaseIds: ids(leases), waitForCommit: true });
          left -= leases.length;
        }
      } finally {
        await server.signal("SIGTERM");
      }
      stopped[startFrom] = { queue, options };
    }
    for (const { queue } of Object.values(stopped)) await expired(`sublet.${queue}`);
  });

  test("says how many messages startFrom: latest skips", async () => {
    const { queue, options } = stopped.latest;
    const server = await launch(options);
    await commitReaches(kafka, queue, 15);
    expect(await warned(server, /no committed offset/, "offsets.retention.minutes")).toMatchObject({ skipped: 15 });
  });

  test("says how many messages startFrom: earliest replays", async () => {
    const { queue, options } = stopped.earliest;
    const server = await launch(options);
    expect(numbers(await acker(server, { queue }).got(15))).toEqual(range(15));
    expect(await warned(server, /no committed offset/, "offsets.retention.minutes")).toMatchObject({ replayed: 15 });
  });
});

test("a server that was cut off until its commits expired goes on from the position that it knew", async () => {
  const queue = await kafka.createTopic();
  const policy = { startFrom: "latest", lease: "10m" };
  const server = await serveOn(`127.0.0.1:${proxy.port}`, queue, policy, { kafka: { requestTimeout: "3s" } });
  await commitReaches(kafka, queue, 0);
  await kafka.fill(queue, 20);
  const leases = await new Puller(server, { queue, maxMessages: 20, limit: 20n }).got(20);
  const open = leases.filter((lease) => [5, 12].includes(numberOf(lease)));
  await finish(
    server,
    leases.filter((lease) => !open.includes(lease)),
  );

  proxy.silent = true;
  await kafka.fill(queue, 15, { from: 20 });
  await expired(`sublet.${queue}`);
  proxy.heal();

  const worker = acker(server, { queue });
  await commitReaches(kafka, queue, 5);
  await finish(server, open);
  await commitReaches(kafka, queue, 35);
  expect(numbers(worker.leases)).toEqual(range(15, 20));
  await warned(server, /has vanished/);
});

test("an idle queue of 170 topics with long names keeps its commits past the retention time", async () => {
  const topics = await manyTopics(kafka, 170, 240);
  const [queue, bystander] = [uniqueName(), uniqueName()];
  const group = `sublet.${queue}`;
  const settings = { kafka: { sessionTimeout: "30s" } };
  const server = await serveOn(kafka.brokers, queue, { topics, startFrom: "latest" }, settings);
  await eventually(async () => expect(await countCommits(group)).toBe(170));

  // This commit is younger than the queue's, so Kafka has looked at theirs by the time that it goes.
  await kafka.call("commit", { group: bystander, topic: topics[0], offset: 0 });
  expect(await countCommits(bystander)).toBe(1);
  let fewest = 170;
  await until(async () => {
    const isOver = (await countCommits(bystander)) === 0;
    fewest = Math.min(fewest, await countCommits(group));
    return isOver;
  }, EXPIRY_TIMEOUT_MS);
  expect([fewest, warnings(server, /has vanished/)]).toEqual([170, []]);
});
