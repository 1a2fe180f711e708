import { Code } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { Puller, text } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { range, seeded, sorted, until } from "../support/until.js";

test.each(["none", "gzip", "snappy", "lz4"])(
  "with %s compression, the Java client reads back the same bytes",
  async (compression) => {
    const topic = await kafka.createTopic({ settings: { "retention.ms": -1 } });
    const server = await serve(topic, {}, { kafka: { compression } });
    const headers = [{ key: "a", value: Buffer.from("1") }, { key: "" }, { key: "a", value: Buffer.alloc(0) }];
    // Twice the topic's limit, so it can only get in compressed.
    const large = Buffer.alloc(compression === "none" ? 900_000 : 2_000_000, "ab");
    const messages = [
      { key: Buffer.from([255]), headers, timestampMs: 5000n },
      { key: Buffer.alloc(0), value: Buffer.alloc(0), timestampMs: 1000n },
      { value: large },
    ];
    const { results } = await server.dispatch.publish({ topic, messages });
    expect(results).toMatchObject([0n, 1n, 2n].map((offset) => ({ partition: 0, offset, error: "" })));
    const [first, second, third] = await kafka.consume(topic);
    expect(first).toMatchObject({
      key: Buffer.from([255]),
      value: null,
      timestampMs: 5000,
      headers: [
        ["a", Buffer.from("1")],
        ["", null],
        ["a", Buffer.alloc(0)],
      ],
    });
    expect(second).toMatchObject({ key: Buffer.alloc(0), value: Buffer.alloc(0), timestampMs: 1000, headers: [] });
    expect([third.key, third.value?.equals(large)]).toEqual([null, true]);
  },
);

test("each key goes to the Java client's partition", async () => {
  const topic = await kafka.createTopic({ partitions: 7 });
  const random = seeded(1);
  const keys = range(500).map((index) => Buffer.from(range(index % 23).map(() => random() * 256)));
  const theirs = await kafka.produce(
    topic,
    keys.map((key) => ({ key })),
  );
  const { results } = await (await serve(topic)).dispatch.publish({ topic, messages: keys.map((key) => ({ key })) });
  expect(results.map(({ partition }) => partition)).toEqual(theirs.map(({ partition }) => partition));
});

test("calls made at once each get their own offsets", async () => {
  const topic = await kafka.createTopic();
  const server = await serve(topic);
  const publish = (call: number) =>
    server.dispatch.publish({
      topic,
      atomic: call % 10 === 0,
      messages: range(3).map((at) => ({ value: Buffer.from(`${call}.${at}`) })),
    });
  const answers = await Promise.all(range(100).map(publish));
  const stored = await until(async () => {
    const records = await kafka.consume(topic);
    return records.length === 300 && new Map(records.map(({ offset, value }) => [offset, text(value)]));
  });
  expect(answers.map(({ results }) => results.map(({ offset }) => stored.get(Number(offset))))).toEqual(
    range(100).map((call) => range(3).map((at) => `${call}.${at}`)),
  );
});

test("an oversized message fails alone, or fails its whole transaction", async () => {
  const topic = await kafka.createTopic({ partitions: 2, settings: { "max.message.bytes": 1000 } });
  const server = await serve(topic);
  const messages = [10, 11, 5000, 12].map((bytes, index) => ({ value: Buffer.alloc(bytes), partition: index % 2 }));
  const why = `messages[2]: a message of 5000 bytes is over the max.message.bytes of topic "${topic}"`;
  await expect(server.dispatch.publish({ topic, messages, atomic: true })).rejects.toMatchObject({
    code: Code.InvalidArgument,
    rawMessage: why,
  });
  const { results } = await server.dispatch.publish({ topic, messages });
  expect(results.map(({ error }) => error)).toEqual(["", "", why, ""]);
  await server.dispatch.publish({
    topic,
    messages: [{ value: Buffer.alloc(13) }, { value: Buffer.alloc(14) }],
    atomic: true,
  });

  const expected = [10, 11, 12, 13, 14];
  expect(sorted((await new Puller(server, { queue: topic }).got(5)).map(({ value }) => value?.length ?? 0))).toEqual(
    expected,
  );
  expect(sorted((await kafka.consume(topic)).map(({ value }) => value?.length ?? 0))).toEqual(expected);
});

test("an unknown topic or partition is named, and nothing is created or written", async () => {
  const topic = await kafka.createTopic();
  const { dispatch } = await serve(topic);
  const absent = uniqueName();
  await expect(dispatch.publish({ topic: absent, messages: [{}] })).rejects.toMatchObject({
    code: Code.NotFound,
    rawMessage: `topic "${absent}" does not exist`,
  });
  await expect(dispatch.publish({ topic, messages: [{}, { partition: 1 }] })).rejects.toThrow(
    "messages[1].partition is 1",
  );
  await expect(dispatch.publish({ topic: "no spaces", messages: [{}] })).rejects.toMatchObject({
    code: Code.InvalidArgument,
  });
  await expect(dispatch.publish({ topic: "__consumer_offsets", messages: [{}] })).rejects.toMatchObject({
    code: Code.PermissionDenied,
  });
  expect(await kafka.call("topics")).not.toContain(absent);
  expect(await kafka.consume(topic)).toEqual([]);
});

test("publishing goes on after the topic is made again", async () => {
  const topic = await kafka.createTopic();
  const { dispatch } = await serve(await kafka.createTopic());
  await dispatch.publish({ topic, messages: [{}, {}] });
  await kafka.call("deleteTopic", { topic });
  await until(() => kafka.createTopic({ topic }));
  expect((await dispatch.publish({ topic, messages: [{}] })).results).toMatchObject([{ offset: 0n, error: "" }]);
});
