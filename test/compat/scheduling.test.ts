import { describe, expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { ms } from "../support/puller.js";
import { built, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually } from "../support/until.js";

describe.each(RELEASES)("schedules in a group with $version", (named) => {
  test("a queue's delay costs the release none of the other settings", async () => {
    const { cli } = await built(named);
    const [queue, namespace] = [await kafka.createTopic({ partitions: 2 }), uniqueName()];
    const [fresh, old] = [await serve(queue, {}, { namespace }), await serve(queue, {}, { namespace, cli })];
    await balanced([fresh, old], queue);
    const config = { maxAttempts: 50, delay: ms(60_000) };
    await fresh.admin.updateQueue({ queue, config, updateMask: { paths: ["max_attempts", "delay"] } });
    await fresh.admin.createQueue({ queue: "made", config: { ...config, topics: [queue] } });
    for (const name of [queue, "made"]) {
      await eventually(async () =>
        expect((await old.admin.describeQueue({ queue: name })).config?.maxAttempts).toBe(50),
      );
      expect((await fresh.admin.describeQueue({ queue: name })).config).toMatchObject(config);
    }
    await fresh.admin.deleteQueue({ queue: "made" });
    const again = await fresh.admin.createQueue({ queue: "made", config: { topics: [queue] } });
    expect(again.config?.delay?.seconds).toBe(0n);
  });

  test("the release reports on a new owner's scheduled messages, and its Seek to the earliest keeps their copies", async () => {
    const { cli } = await built(named);
    const settings = { "retention.ms": "8000", "segment.ms": "500" };
    const [queue, namespace] = [await kafka.createTopic({ settings }), uniqueName()];
    const fresh = await serve(queue, {}, { namespace });
    const old = await serve(queue, {}, { namespace, cli });
    await fresh.dispatch.publish({ topic: queue, messages: [{ delay: ms(3_600_000) }] });
    await eventually(async () =>
      expect((await old.lag(queue)).partitions).toMatchObject([{ startOffset: 1, backlog: 1, replica: fresh.address }]),
    );
    expect((await old.admin.listMessages({ queue })).messages).toMatchObject([{ offset: 0n }]);
    const { partitions } = await old.admin.seek({ queue, target: { case: "earliest", value: true } });
    expect(partitions).toMatchObject([{ skipped: 0n, error: "" }]);
    await eventually(async () => expect((await fresh.lag(queue)).partitions).toMatchObject([{ scheduled: 1 }]));
  });
});
