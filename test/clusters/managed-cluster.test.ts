import { afterAll, beforeAll, expect, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, ids, Puller } from "../support/puller.js";
import { serveOn } from "../support/serve.js";
import { eventually } from "../support/until.js";
import { numbers, reject, warned } from "./support/checks.js";
import { type Broker, startBroker } from "./support/java.js";

const THIRTY_DAYS_MS = 30 * 24 * 60 * 60 * 1000;
const POLICY_TEXT = "New topics need a ticket from the platform team";
let broker: Broker;
let kafka: Broker["kafka"];

beforeAll(async () => {
  const properties = () => ({ "create.topic.policy.class.name": "ManagedPolicy" });
  broker = await startBroker({ plugin: "ManagedPolicy", properties });
  kafka = broker.kafka;
});
afterAll(() => broker.stop());

test("the dead-letter topic falls back to what a policy allows, and its letters can be redriven", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serveOn(kafka.brokers, queue);
  await reject(kafka, server, queue, 1);
  const topic = `${queue}.dlq`;
  expect(numbers(await kafka.consume(topic))).toEqual([0]);
  expect(await kafka.call("settings", { topic })).toMatchObject({ "retention.ms": String(THIRTY_DAYS_MS) });
  await warned(server, /would not allow/, topic);

  expect((await server.admin.redrive({ queue, all: true })).count).toBe(1n);
  expect(numbers(await acker(server, { queue }).got(1))).toEqual([0]);
});

test("when a policy refuses the dead-letter topic in any form, the message stays open and Explain quotes the policy", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serveOn(kafka.brokers, queue, { deadLetterTopic: uniqueName("closed") });
  const leases = await new Puller(server, { queue }).got(1);
  await server.dispatch.nack({ leaseIds: ids(leases), action: NackAction.REJECT });
  await eventually(async () => expect((await server.admin.explain({ queue })).advice).toContain(POLICY_TEXT));
  expect(await kafka.committed(queue)).toEqual([0]);
});
