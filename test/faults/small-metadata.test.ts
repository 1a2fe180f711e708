import { expect, onTestFinished, test } from "vitest";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { singleBroker } from "../support/local-kafka.js";
import { acker, ids, offsets, Puller } from "../support/puller.js";
import { restart, serveOn } from "../support/serve.js";
import { range, sorted, until } from "../support/until.js";

test("on a broker with a low limit on metadata, a partition spills sooner and a restart repeats nothing", async () => {
  const { node, brokers } = await singleBroker({ properties: { "offset.metadata.max.bytes": 700 } });
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  onTestFinished(() => Promise.all([java.stop(), node.destroy()]).then(() => {}));
  const kafka = new JavaClient(brokers, java.port);
  const queue = await kafka.topicWith(10_000);
  const server = await serveOn(brokers, queue, { lease: "10m" });
  await server.logged(/lower than usual/);

  const worker = new Puller(server, { queue, maxMessages: 10_000 });
  await worker.got(10_000);
  const odd = worker.leases.filter(({ offset }) => offset % 2n === 1n);
  expect((await server.dispatch.ack({ leaseIds: ids(odd), waitForCommit: true })).failures).toEqual([]);
  expect((await kafka.commits(`sublet.${queue}`))[`${queue}-0`].metadata).toMatch(/^sublet2:/);

  const after = acker(await restart(server, "SIGKILL"), { queue });
  await until(async () => (await kafka.committed(queue))[0] === 10_000);
  expect(sorted([...offsets(odd), ...offsets(after.leases)])).toEqual(range(10_000));
});
