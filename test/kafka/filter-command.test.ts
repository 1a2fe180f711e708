import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { sublet } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { scratchFile } from "../support/scratch.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { range, until } from "../support/until.js";

const tryOn = (topic: string, ...args: string[]) =>
  sublet(["filter", "test", "--brokers", brokers, "--topic", topic, ...args]);
const reportOf = ({ code, stdout }: { code: unknown; stdout: string }) => ({ code, ...JSON.parse(stdout) });

test("it counts each outcome, names the causes, and changes nothing", async () => {
  const topic = await kafka.createTopic({ partitions: 2 });
  await kafka.produce(topic, [
    { partition: 0, key: "wanted", value: '{"id": 9007199254740993}' },
    { partition: 0, value: '{"id": 9007199254740992}' },
    { partition: 1, value: "{}" },
    { partition: 1, value: "\u001b[2Jnot JSON" },
    { partition: 1, value: '{"other": 1}' },
  ]);
  const namespace = uniqueName("n");
  const args = ["value.id == 9007199254740993", "--namespace", namespace];
  expect(reportOf(await tryOn(topic, ...args, "--json"))).toMatchObject({
    code: 2,
    tested: 5,
    matched: 1,
    skipped: 1,
    deadLettered: 3,
    examples: { matched: [{ topic, partition: 0, offset: 0, key: "wanted" }] },
    causes: [
      { cause: "field not found: id", count: 2 },
      { cause: "the value is not JSON in UTF-8", count: 1 },
    ],
    problems: [],
  });
  expect((await tryOn(topic, ...args)).stdout).toContain(`${topic}-1 offset 1: \\u001b[2Jnot JSON`);
  expect(JSON.stringify(await kafka.call("topics"))).not.toMatch(new RegExp(`${namespace}|${topic}.dlq`));
  await expect(kafka.call("group", { group: `${namespace}.${topic}` })).rejects.toThrow(/not found/i);
});

test("it reads the newest of each partition, and gives a short one's share to the others", async () => {
  const topic = await kafka.createTopic({ partitions: 4 });
  // Each long partition's share takes more than one fetch.
  const fill = (partition: number, count: number) =>
    range(count).map((n) => ({ partition, value: JSON.stringify({ age: count - n, pad: "x".repeat(100_000) }) }));
  await kafka.produce(topic, [...fill(0, 20), ...fill(1, 2), ...fill(3, 25)]);
  expect(reportOf(await tryOn(topic, "value.age <= 14", "--limit", "30", "--json"))).toMatchObject({
    code: 0,
    tested: 30,
    matched: 30,
    examples: { matched: [{ offset: 19 }, { offset: 18 }, { offset: 17 }] },
  });
});

test("it looks back past aborted messages, and leaves an open transaction alone", async () => {
  const topic = await kafka.createTopic();
  const transaction = uniqueName();
  const values = (count: number, kind: string) => range(count).map((n) => ({ value: JSON.stringify({ kind, n }) }));
  await kafka.produce(topic, values(30, "plain"));
  await kafka.produce(topic, values(12, "aborted"), { transaction });
  await kafka.call("endTransaction", { transaction, commit: false });
  await until(async () => Number(await kafka.call("endOffset", { topic, partition: 0 })) > 42);
  await kafka.produce(topic, values(3, "open"), { transaction });
  onTestFinished(() => kafka.call("endTransaction", { transaction, commit: false }));
  const result = await tryOn(topic, 'value.kind == "plain" && value.n >= 25', "--limit", "5", "--json");
  expect(reportOf(result)).toMatchObject({ code: 0, tested: 5, matched: 5 });
});

test("the offset of a short partition's commit marker is made up for by another partition", async () => {
  const topic = await kafka.createTopic({ partitions: 2 });
  const transaction = uniqueName();
  const fill = (partition: number, count: number) => range(count).map((n) => ({ partition, value: `${count - n}` }));
  await kafka.produce(topic, fill(0, 2), { transaction });
  await kafka.call("endTransaction", { transaction, commit: true });
  await until(async () => Number(await kafka.call("endOffset", { topic, partition: 0 })) > 2);
  await kafka.produce(topic, fill(1, 30));
  expect(reportOf(await tryOn(topic, "value == 8", "--limit", "10", "--json"))).toMatchObject({
    tested: 10,
    matched: 1,
  });
});

test("a configured queue is read as a server would read it: by its pattern and partitions", async () => {
  const prefix = uniqueName();
  for (const topic of [`${prefix}.a`, `${prefix}.b`, `${prefix}.dlq`]) {
    await kafka.createTopic({ topic, partitions: 2 });
    await kafka.produce(
      topic,
      range(2).map((partition) => ({ partition, value: "1" })),
    );
  }
  const queues = { q: { topicPattern: `^${prefix}`, partitions: [1], filter: 'topic.endsWith(".b")' } };
  const config = scratchFile("s.json", JSON.stringify({ kafka: { brokers }, queues }));
  expect(reportOf(await sublet(["filter", "test", "--json"], "", { SUBLET_CONFIG: config }))).toMatchObject({
    code: 0,
    tested: 2,
    examples: { matched: [{ topic: `${prefix}.b`, partition: 1 }], skipped: [{ topic: `${prefix}.a`, partition: 1 }] },
  });
});

const failure = (cause: string) => ({ code: 1, stdout: "", stderr: expect.stringContaining(cause) });

test("an empty topic and a missing one are named, and the missing one is not made", async () => {
  const [empty, missing] = [await kafka.createTopic(), uniqueName()];
  expect(await tryOn(missing, "true")).toMatchObject(failure(`topic "${missing}" does not exist`));
  expect(await tryOn(empty, "true")).toMatchObject(failure(`topic "${empty}" has no messages`));
  expect(await kafka.call("topics")).not.toContain(missing);
});

test("a broker that is down or silent ends the command with its cause", async () => {
  const tryAt = (port: number, ...args: string[]) => tryOn("t", "true", "--brokers", `127.0.0.1:${port}`, ...args);
  const closed = await freePort();
  expect(await tryAt(closed)).toMatchObject(failure(`127.0.0.1:${closed}`));
  const silent = createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
  onTestFinished(() => void silent.close());
  await once(silent, "listening");
  const { port } = silent.address() as AddressInfo;
  expect(await tryAt(port, "--timeout", "300ms")).toMatchObject(failure("did not finish within 300ms"));
});
