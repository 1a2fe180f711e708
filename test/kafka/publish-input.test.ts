import { spawnSync } from "node:child_process";
import { expect, onTestFinished, test } from "vitest";
import { createPublisher } from "../../src/worker/index.js";
import { sublet } from "../support/library.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { run } from "../support/toolchains.js";
import { until } from "../support/until.js";

const stored = async (topic: string) =>
  (await kafka.consume(topic)).map(({ key, value, headers }) => [key && `${key}`, value && `${value}`, `${headers}`]);

test("the library writes a tombstone only where one is meant, and nothing of a call that it refuses", async () => {
  const topic = await kafka.createTopic();
  const publisher = createPublisher({ server: (await serve(topic)).url });
  onTestFinished(() => publisher.close());
  for (const wrong of [{ order: 1 }, "hello", [{ value: "fine" }, { key: "k", value: undefined }]])
    await expect(publisher.publish(topic, wrong as never)).rejects.toThrow(TypeError);
  await publisher.publish(topic, [
    { key: "k", value: "", headers: new Map([["a", "b"]]) },
    { key: "k", value: null },
  ]);
  expect(await stored(topic)).toEqual([
    ["k", "", "a,b"],
    ["k", null, ""],
  ]);
});

test("the command writes an empty value as empty, and refuses input of which a part would be lost", async () => {
  const topic = await kafka.createTopic();
  const command = ["publish", topic, "--server", (await serve(topic)).url];
  for (const [args, complaint] of [
    [["--file", scratchFile("a", "a"), "--file", scratchFile("b", "b")], "only once"],
    [["--key", "a", "one", "--key", "b", "two"], "only once"],
    [["--partition", "1", "one", "--partition", "0", "two"], "only once"],
    [["--key-separator", "", "k:v"], "must not be empty"],
  ] as const)
    expect(await sublet([...command, ...args])).toMatchObject({ code: 1, stderr: expect.stringContaining(complaint) });
  if (process.platform === "linux") {
    const latin1 = ["-c", `"$@" "$(printf 'caf\\351')"`, "sh", process.execPath, CLI, ...command];
    expect(spawnSync("sh", latin1, { encoding: "utf8" }).stderr).toContain("an argument is not UTF-8");
  }
  await sublet([...command, "--key", "a", "", "\ufffd"]);
  await sublet([...command, "--key-separator", ":"], "b:\n");
  expect(await stored(topic)).toEqual([
    ["a", "", ""],
    ["a", "\ufffd", ""],
    ["b", "", ""],
  ]);
});

test("the command reads - as standard input, warns of a file's name, and sends nothing of input that it refuses", async () => {
  const topic = await kafka.createTopic();
  const command = ["publish", topic, "--server", (await serve(topic)).url];
  const file = scratchFile("order.json", '{\n  "id": 1\n}\n');
  const lateFault = scratchFile("late", `{\n}\n${"{}\n".repeat(199_998)}{\n  oops\n`);
  for (const [args, complaint] of [
    [["--file", lateFault], /line 200001 is not valid on line 200002.*\nNothing was sent\.\n$/],
    [["--key-separator", ":", "k:v", "v"], /argument 2 has no ":"/],
    [["a", "-"], /give it alone/],
  ] as const)
    expect(await sublet([...command, ...args])).toMatchObject({ code: 1, stderr: expect.stringMatching(complaint) });
  expect((await sublet([...command, "-"], '{\n  "id": 2\n}\n  \n\ufeff3\n')).stderr).toBe("");
  expect((await sublet([...command, `@${file}`])).stderr).toContain(`use --file "${file}"`);
  expect((await sublet([...command, "--literal", "-", file])).stderr).toBe("");
  expect((await sublet([...command, "[1,", "2]"])).stderr).toContain("cut one JSON value into 2 arguments");
  const values = (await stored(topic)).map(([, value]) => value);
  expect(values).toEqual(['{"id":2}', "3", `@${file}`, "-", file, "[1,", "2]"]);
});

test("the command sends the messages of a stream that stays open, and says where a later refusal left off", async () => {
  const topic = await kafka.createTopic();
  const running = run(process.execPath, [CLI, "publish", topic, "--server", (await serve(topic)).url]);
  const ended = running.catch((error: unknown) => error);
  onTestFinished(() => void running.child.kill());
  running.child.stdin?.write('{\n  "id": 1\n}\n');
  await until(async () => (await stored(topic)).length === 1);
  running.child.stdin?.write(Buffer.from([0xff, 10]));
  expect(await ended).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(
      /line 4 is not UTF-8.*\nNothing after the message on line 1 was sent\.\n1 message was published/,
    ),
  });
});

test("an item that Kafka refuses is named by its number", async () => {
  const topic = await kafka.createTopic();
  const command = ["publish", topic, "--server", (await serve(topic)).url, "--split", "items"];
  const { stderr } = await sublet(command, JSON.stringify([1, "x".repeat(2 << 20)]));
  expect(stderr).toMatch(/item 2 \(line 1\): .*\nNothing after item 2 \(line 1\) was sent/);
});
