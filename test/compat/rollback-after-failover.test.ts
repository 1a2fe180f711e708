import { expect, onTestFinished, test } from "vitest";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { singleBroker } from "../support/local-kafka.js";
import { built, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import { range, until } from "../support/until.js";

test.each(RELEASES)("$version joins a large group after its coordinator has restarted", async (release) => {
  const { cli } = await built(release);
  const { node, brokers } = await singleBroker();
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  onTestFinished(async () => void (await Promise.all([node.destroy(), java.stop()])));
  const kafka = new JavaClient(brokers, java.port);
  const topics = await Promise.all(range(12).map((index) => kafka.createTopic({ topic: `${index}`.padEnd(200, "x") })));
  // A session that outlasts the restart, so that the member is still the same one.
  const options = { brokers, kafka: { sessionTimeout: "5m" }, queues: { jobs: { topics } } };
  const members = async () => (await kafka.call("group", { group: "sublet.jobs" })).members.map(({ id }) => id);
  const current = await (await launch(options)).ready();
  const [member] = await members();

  await node.kill();
  await node.start();
  await until(async () => (await members()).length === 1);
  await balanced([current, await launch({ ...options, cli })], "jobs");
  expect(await members()).toContain(member);
});
