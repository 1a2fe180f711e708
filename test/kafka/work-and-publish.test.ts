import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { deadLettersIn } from "../support/dead-letters.js";
import { background, isAlive, sublet } from "../support/library.js";
import { text } from "../support/puller.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { range, sorted, until } from "../support/until.js";

const runWork = (server: { url: string }, queue: string, script: string, ...flags: string[]) =>
  background(process.execPath, [CLI, "work", queue, "--server", server.url, ...flags, "--", "sh", "-c", script]);

test("work: exit 0 acks, 65 rejects, others retry with the end of standard error, and nothing passes through a shell", async () => {
  const queue = await kafka.createTopic();
  const marker = join(scratchFolder(), "ran");
  const key = `$(touch ${marker})`;
  await kafka.produce(queue, [
    { key, value: "0", headers: [["h", "v"]] },
    { key: Buffer.from([0]), value: "65" },
    { value: "3" },
  ]);
  const server = await serve(queue, { maxAttempts: 2, backoff: { initial: "0s" } });
  const script =
    'code=$(cat); echo "$SUBLET_JOB_OFFSET.$SUBLET_JOB_ATTEMPT $SUBLET_JOB_KEY $SUBLET_JOB_HEADERS"; seq 1000 >&2; echo "why $code" >&2; exit $code';
  const worker = runWork(server, queue, script);
  await until(async () => (await kafka.committed(queue))[0] === 3);
  expect(await worker.signal("SIGTERM")).toBe(0);
  expect(worker.lines).toEqual([`0.1 ${key} [["h","v"]]`, "1.1  []", "2.1  []", "2.2  []"]);
  const letters = (await kafka.consume(`${queue}.dlq`)).map(({ headers }) => text(headers.at(-2)?.[1]));
  expect(letters).toEqual([
    expect.stringMatching(/^exit 65: .*\nwhy 65$/s),
    expect.stringMatching(/^exit 3: .*\nwhy 3$/s),
  ]);
  expect(existsSync(marker)).toBe(false);
});

test("work: SIGTERM to a busy worker repeats nothing", async () => {
  const queue = await kafka.topicWith(30);
  const server = await serve(queue, { lease: "2s" });
  const script = 'echo "$(cat)"; sleep 0.2';
  const first = runWork(server, queue, script, "--concurrency", "4");
  await until(() => first.lines.length >= 6);
  expect(await first.signal("SIGTERM")).toBe(0);
  const second = runWork(server, queue, script, "--concurrency", "8");
  await until(async () => (await kafka.committed(queue))[0] === 30);
  expect(sorted([...first.lines, ...second.lines].map(Number))).toEqual(range(30));
});

test.each([
  ["its timeout", ["--timeout", "300ms"], 'trap "" TERM; sleep 600 & echo $!; wait', undefined],
  ["its own end", [], "sleep 600 & echo $!", undefined],
  ["kill -9 of the worker", [], "sleep 600 & echo $!; wait", "SIGKILL"],
] as const)("work: a job leaves no child behind after %s", async (_, flags, script, signal) => {
  const queue = await kafka.topicWith(1);
  const worker = runWork(await serve(queue, { maxAttempts: 1 }), queue, script, ...flags);
  const pid = Number(await until(() => worker.lines[0]));
  if (signal) await worker.signal(signal);
  expect(await until(async () => !(await isAlive(pid)))).toBe(true);
});

test("work: a program that runs out of time is retried with that reason, even if it then exits 0", async () => {
  const queue = await kafka.topicWith(1);
  runWork(await serve(queue, { maxAttempts: 1 }), queue, 'trap "exit 0" TERM; sleep 600 & wait', "--timeout", "300ms");
  await until(async () => (await kafka.committed(queue))[0] === 1);
  expect(await deadLettersIn(kafka, `${queue}.dlq`)).toMatchObject([{ error: "the handler took longer than 300 ms" }]);
});

test("work: a missing program or queue is an error, before any message is touched", async () => {
  const { url } = await serve(await kafka.createTopic());
  expect(await sublet(["work", "q", "--", "no-such-program"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('cannot run "no-such-program"'),
  });
  expect(await sublet(["work", "q", "--server", url, "--", "true"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('there is no queue "q"'),
  });
});

test("publish: arguments, files as people save them, and standard input give the same messages", async () => {
  const topic = await kafka.createTopic();
  const { url } = await serve(topic);
  const publish = (args: string[], input?: string | Buffer) =>
    sublet(["publish", topic, "--server", url, "--key-separator", ":", "--header", "a=b=c", ...args], input);
  const clean = "k1:é:1\nk2:two\n";
  const runs = [
    await publish(["k1:é:1", "k2:two"]),
    await publish(["--atomic"], clean.trim()),
    await publish(["--file", scratchFile("a", `\ufeff${clean.replaceAll("\n", "\r\n\r\n")}`)]),
    await publish([], Buffer.from(`\ufeff${clean}`, "utf16le")),
  ];
  expect(runs.map(({ stdout }) => stdout)).toEqual(runs.map(() => `Published 2 messages to ${topic}.\n`));
  const stored = (await kafka.consume(topic)).map(({ key, value, headers }) => `${key} ${value} ${headers}`);
  expect(stored).toEqual(runs.flatMap(() => ["k1 é:1 a,b=c", "k2 two a,b=c"]));

  expect(await publish([], Buffer.from("k:1\nk:é\n", "latin1"))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("line 2 is not UTF-8"),
  });
  expect(await publish([], "\nno key\n")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('line 2 has no ":"'),
  });
  expect(await publish([], `k:1\nk:${"x".repeat(2e6)}\n`)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/line 2: a message of .*\n1 message was published/s),
  });
});
