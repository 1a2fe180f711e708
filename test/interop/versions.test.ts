import { expect, onTestFinished, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { singleBroker } from "../support/local-kafka.js";
import { acker, ids, offsets, Puller } from "../support/puller.js";
import { restart, serveOn } from "../support/serve.js";
import { kafka as shared } from "../support/shared-kafka.js";
import { node24, python, run } from "../support/toolchains.js";
import { range, until } from "../support/until.js";

async function mainPath(kafka: JavaClient, settings = {}) {
  const queue = await kafka.createTopic();
  for (const codec of ["none", "gzip", "snappy", "lz4", "zstd"])
    await kafka.fill(queue, 2, { config: { "compression.type": codec } });
  const server = await serveOn(kafka.brokers, queue, {}, settings);
  const leases = await new Puller(server, { queue }).got(10);
  await server.dispatch.nack({ leaseIds: [leases[0].id], action: NackAction.REJECT });
  await until(async () => (await kafka.committed(queue))[0] === 1);
  await server.dispatch.ack({ leaseIds: ids(leases.filter(({ offset }) => offset !== 3n)), waitForCommit: true });
  expect(await server.lag(queue)).toMatchObject({ totalLag: 7, totalBacklog: 1 });

  const next = await restart(server, "SIGKILL");
  const worker = acker(next, { queue });
  await next.dispatch.publish({ topic: queue, messages: [{}], atomic: true });
  await until(async () => (await kafka.committed(queue))[0] === 12);
  expect([offsets(worker.leases), (await kafka.consume(`${queue}.dlq`)).length]).toEqual([[3, 10], 1]);
  expect(await next.signal("SIGTERM")).toBe(0);
}

test("the main path on Kafka 3.9", { timeout: 600_000 }, async () => {
  const { node, brokers } = await singleBroker({ version: "3.9.1" });
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  onTestFinished(() => Promise.all([java.stop(), node.destroy()]).then(() => {}));
  await mainPath(new JavaClient(brokers, java.port));
});

test("the main path on Node 24", { timeout: 600_000 }, async () => {
  const node = await node24();
  expect((await run(node, ["--version"])).stdout).toMatch(/^v24\./);
  await mainPath(shared, { node });
});

test("batches from librdkafka, in every codec", { timeout: 600_000 }, async () => {
  const queue = await shared.createTopic();
  const script = `
import sys, confluent_kafka
for codec in ["gzip", "snappy", "lz4", "zstd"]:
    producer = confluent_kafka.Producer({"bootstrap.servers": sys.argv[1], "compression.type": codec, "linger.ms": 200})
    for number in range(500):
        producer.produce(sys.argv[2], f"{codec} {number} ".encode() * 50, headers=[("a", None), ("a", b"")])
    assert producer.flush(60) == 0`;
  await run(await python(), ["-c", script, shared.brokers, queue]);
  const leases = await acker(await serveOn(shared.brokers, queue), { queue }).got(2000);
  const expected = ["gzip", "snappy", "lz4", "zstd"].flatMap((codec) =>
    range(500).map((number) => `${codec} ${number} `.repeat(50)),
  );
  expect(leases.map(({ value }) => Buffer.from(value ?? []).toString())).toEqual(expected);
  expect(leases[0].headers.map(({ key, value }) => [key, value?.length])).toEqual([
    ["a", undefined],
    ["a", 0],
  ]);
});
