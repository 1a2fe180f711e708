import { afterAll, beforeAll, expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { acker } from "../support/puller.js";
import { balanced } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import { eventually, range } from "../support/until.js";
import { numbers } from "./support/checks.js";
import { type Broker, startBroker } from "./support/java.js";
import { manyTopics } from "./support/many-topics.js";

let broker: Broker;

beforeAll(async () => {
  broker = await startBroker();
});
afterAll(() => broker.stop());

test.each([
  { count: 170, nameChars: 240, replicas: 8 },
  { count: 1000, nameChars: 249, replicas: 4 },
])("$replicas replicas serve $count topics with names of $nameChars characters", async (each) => {
  const { kafka } = broker;
  const topics = await manyTopics(kafka, each.count, each.nameChars);
  const queue = uniqueName();
  const options = {
    brokers: kafka.brokers,
    kafka: { sessionTimeout: "10s" },
    queues: { [queue]: { topics, lease: "10m" } },
  };
  const servers = await Promise.all(range(each.replicas).map(() => launch(options)));
  for (const server of servers) await server.ready();
  await balanced(servers, queue);
  expect((await servers[0].lag(queue)).partitions).toHaveLength(each.count);

  const worker = acker(servers[0], { queue });
  await eventually(async () => {
    const commits = Object.values(await kafka.commits(`sublet.${queue}`));
    expect(commits.filter(({ offset }) => offset === 1).length).toBe(each.count);
  });
  expect(numbers(worker.leases)).toEqual(range(each.count));
});
