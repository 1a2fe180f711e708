import { describe, expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { Api } from "../support/kafka-proxy.js";
import { gate } from "../support/library.js";
import { acker, idleBecause, ids, Puller } from "../support/puller.js";
import { complaintsOf, failureOf, useSecuredBroker } from "../support/secured-broker.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, range, until } from "../support/until.js";

const newUser = useSecuredBroker();

/** A user with every usual ACL, and a queue that holds one message with a key. */
async function prepare() {
  const user = newUser();
  await Promise.all([user.fillQueue(1, { keys: 1 }), user.allowEverything()]);
  const create = (topic: string, policy: string) =>
    user.kafka.createTopic({ topic, settings: { "cleanup.policy": policy } });
  return { user, queue: user.queue, kafka: user.kafka, create };
}

async function rejectFirst(server: ServerProcess, queue: string) {
  await server.dispatch.nack({ leaseIds: ids(await new Puller(server, { queue }).got(1)), action: NackAction.REJECT });
}

const policyWarning = (server: ServerProcess, topic: string) =>
  until(() =>
    complaintsOf(server)
      .filter((line) => line.includes(topic) && line.includes("cleanup.policy"))
      .map((line) => JSON.parse(line))
      .at(0),
  );

describe("Kafka's own text is passed on", () => {
  test("when the dead-letter topic's name collides with another topic's", async () => {
    const { user, queue, create } = await prepare();
    await create(`${queue}_dlq`, "delete");
    const server = await user.serve();
    await rejectFirst(server, queue);
    await until(async () => (await server.admin.explain({ queue })).cause === Cause.BLOCKED);
    expect((await server.admin.explain({ queue })).advice).toMatch(new RegExp(`collides.*${queue}_dlq`));
  });

  test.each([false, true])("when a compacted topic is sent a message with no key (atomic: %s)", async (atomic) => {
    const { user, queue, create } = await prepare();
    const topic = await create(`${queue}-compacted`, "compact");
    await user.allow("Topic", topic, "Write");
    const { dispatch } = await user.serve();
    expect(await failureOf(dispatch.publish({ topic, messages: [{ value: Buffer.from("x") }], atomic }))).toContain(
      "Compacted topic cannot accept message without key",
    );
  });
});

describe.each(["delete", "compact,delete"])("a control topic with cleanup.policy=%s", (policy) => {
  test("is set to compact by a server that has AlterConfigs", async () => {
    const { user, kafka, create } = await prepare();
    const topic = await create(user.controlTopic, policy);
    await user.allow("Topic", topic, "AlterConfigs");
    await kafka.call("configure", { topic, settings: { "segment.ms": 3_600_000 } });
    await user.serve();
    await eventually(async () =>
      expect(await kafka.call("settings", { topic })).toMatchObject({
        "cleanup.policy": "compact",
        "segment.ms": "3600000",
      }),
    );
  });

  test("is warned of by a server that lacks AlterConfigs, which still serves", async () => {
    const { user, queue, kafka, create } = await prepare();
    const topic = await create(user.controlTopic, policy);
    const server = await user.serve();
    expect(await policyWarning(server, topic)).toMatchObject({ level: "warn" });
    expect(await kafka.call("settings", { topic })).toMatchObject({ "cleanup.policy": policy });
    await acker(server, { queue }).got(1);
  });
});

test("a dead-letter topic that is compacted is warned of", async () => {
  const { user, queue, create } = await prepare();
  await create(user.deadLetterTopic, "compact");
  const server = await user.serve();
  await rejectFirst(server, queue);
  await user.committed(1);
  expect(await policyWarning(server, user.deadLetterTopic)).toMatchObject({ level: "warn" });
});

test("a server goes on following a control topic whose records were deleted past its position", async () => {
  const { user, queue, kafka, create } = await prepare();
  const topic = await create(user.controlTopic, "delete");
  const server = await user.serve({}, { kafka: { requestTimeout: "60s" } });
  const deleted = gate();
  let isHeld = false;
  user.proxy.intercept = async ({ api, bytes }, forward) => {
    if (api === Api.Fetch && bytes.includes(topic)) {
      isHeld = true;
      await deleted.opened;
    }
    return forward();
  };
  // The first record ends the fetch that waits at the broker, so that the next one can be held.
  await kafka.produce(topic, [{ key: "unknown", value: "0" }]);
  await until(() => isHeld);
  await kafka.produce(
    topic,
    range(4).map(() => ({ key: "unknown", value: "1" })),
  );
  await kafka.call("deleteRecords", { topic, offset: 5 });
  deleted.open();

  await kafka.produce(topic, [{ key: `paused/${queue}`, value: "true" }]);
  await idleBecause(server, queue, IdleReason.PAUSED);
  await server.admin.resumeQueue({ queue });
  await acker(server, { queue }).got(1);
  expect((await server.readyz()).status).toBe(200);
});
