import { chmodSync, closeSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { deadLettersIn } from "../support/dead-letters.js";
import { background } from "../support/library.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { run } from "../support/toolchains.js";
import { range, sorted, until } from "../support/until.js";

// `sublet work` on a host that changes under it. With one attempt and no brake, any blame on a message is a dead letter.

const STRICT = { maxAttempts: 1, outageBrake: false };
const argsFor = ({ url }, queue: string, flags: string[], command: string[]) => [
  ...[CLI, "work", queue, "--server", url, ...flags, "--", ...command],
];
const start = (server, queue: string, command: string[], flags: string[] = [], options = {}) =>
  background(process.execPath, argsFor(server, queue, flags, command), options);
const said = (worker, pattern: RegExp) => until(() => worker.errors.find((line) => pattern.test(line)));

async function finished(server, queue: string, count: number) {
  await until(async () => (await kafka.committed(queue))[0] === count);
  return (await server.lag(queue)).outcomes;
}

function script(text: string) {
  const path = join(scratchFolder(), "handle.sh");
  writeFileSync(path, `#!/bin/sh\n${text}\n`, { mode: 0o755 });
  return path;
}

const moveAway = (path: string) => {
  renameSync(path, `${path}.old`);
  return () => renameSync(`${path}.old`, path);
};

test("a deploy removes the program of one of two workers, and no message is blamed", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue, STRICT);
  const programs = range(2).map(() => script('echo "$(cat)"'));
  const [broken, sound] = programs.map((program) => start(server, queue, [program], ["--concurrency", "4"]));
  await Promise.all([broken, sound].map((worker) => said(worker, /working on/)));
  const restore = moveAway(programs[0]);
  await kafka.fill(queue, 300);
  expect(await finished(server, queue, 300)).toMatchObject({ acked: 300, deadLettered: 0, expired: 0 });
  await said(broken, /cannot run ".*handle.sh": there is no such program.*until it is back/);

  expect(await sound.signal("SIGTERM")).toBe(0);
  restore();
  await kafka.fill(queue, 5, { from: 300 });
  await until(() => broken.lines.length === 5);
  expect(sorted([...sound.lines, ...broken.lines].map(Number))).toEqual(range(305));
});

test.each([
  ["its script is removed", (path) => ["sh", path], moveAway, /handle.sh" is gone/],
  [
    "it is no longer executable",
    (path) => [path],
    (path) => chmodSync(path, 0o644) ?? (() => chmodSync(path, 0o755)),
    /not executable/,
  ],
  [
    "its interpreter is removed",
    (path) => [path],
    (path) => {
      const restore = moveAway(path);
      writeFileSync(path, "#!/no/such/shell\n", { mode: 0o755 });
      return restore;
    },
    /the interpreter in its first line/,
  ],
  [
    "it is being written",
    (path) => [path],
    (path) => {
      const descriptor = openSync(path, "r+");
      return () => closeSync(descriptor);
    },
    /it is being written/,
  ],
])("when %s, the worker says so and waits, and a running job goes on", async (_, commandOf, harm, words) => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, STRICT);
  const gate = join(scratchFolder(), "open");
  const path = script(`echo "$(cat)"; until [ -e ${gate} ]; do sleep 0.05; done`);
  const worker = start(server, queue, commandOf(path), ["--concurrency", "3"]);
  await until(() => worker.lines.length === 1);
  const mend = harm(path);
  await kafka.fill(queue, 9, { from: 1 });
  await said(worker, words);
  writeFileSync(gate, "");
  await finished(server, queue, 1);
  mend();
  expect(await finished(server, queue, 10)).toMatchObject({ acked: 10, nacked: 0, expired: 0 });
});

test("a job that fails while its script is replaced is released, but only once", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, STRICT);
  const worker = start(server, queue, ["sh", script('echo ran; sleep 0.05; touch "$0"; echo "$0" >&2; exit 1')]);
  expect(await finished(server, queue, 1)).toMatchObject({ deadLettered: 1 });
  await until(() => worker.lines.length === 2);
  await said(worker, /a job failed while its script was being replaced/);
});

test("when job after job finds no command, the host is blamed from the third on", async () => {
  const queue = await kafka.topicWith(20);
  const server = await serve(queue, STRICT);
  const inner = script("true");
  const restore = moveAway(inner);
  const worker = start(server, queue, ["sh", "-c", `exec ${inner}`]);
  await said(worker, /job after job ends with "exit 127/);
  restore();
  expect(await finished(server, queue, 20)).toMatchObject({ acked: 18, deadLettered: 2 });
});

test("when it runs out of descriptors, no message is blamed", async () => {
  const queue = await kafka.topicWith(200);
  const server = await serve(queue, STRICT);
  const args = argsFor(server, queue, ["--concurrency", "200"], ["sh", "-c", "cat /dev/stdin; sleep 3"]);
  const worker = background("sh", ["-c", 'ulimit -n 140; exec "$@"', "sh", process.execPath, ...args]);
  await said(worker, /too many open files/);
  expect(await finished(server, queue, 200)).toMatchObject({ acked: 200, deadLettered: 0 });
});

test("a log that is closed ends no job, and while nobody reads it no more are taken", async () => {
  const queue = await kafka.topicWith(20);
  const server = await serve(queue, { ...STRICT, lease: "3s" });
  const command = ["sh", "-c", "head -c 40000 /dev/zero >&2"];
  const closed = start(server, queue, command);
  closed.child.stderr.destroy();
  await finished(server, queue, 20);
  expect(await closed.signal("SIGTERM")).toBe(0);

  const { stderr } = start(server, queue, command).child;
  stderr.pause();
  await kafka.fill(queue, 200);
  await until(async () => (await server.lag(queue)).outcomes.acked > 40);
  await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
  expect((await server.lag(queue)).outcomes.acked).toBeLessThan(100);
  stderr.resume();
  expect(await finished(server, queue, 220)).toMatchObject({ acked: 220, expired: 0 });
});

test("when its output has lost its reader, it says so and stands back", async () => {
  const queue = await kafka.topicWith(20);
  const server = await serve(queue, STRICT);
  const worker = start(server, queue, ["cat"]);
  worker.child.stdout.destroy();
  await said(worker, /"killed by SIGPIPE", as when standard output has lost its reader. Taking no messages for 1 s/);
});

test("messages that end with 127 among sound ones use their attempts, and never stop the worker", async () => {
  const queue = await kafka.topicWith(80);
  const server = await serve(queue, STRICT);
  const text = "[ $((SUBLET_JOB_OFFSET % 5)) -gt 1 ] || exit 127; sleep 0.2";
  const worker = start(server, queue, ["sh", "-c", text], ["--concurrency", "16"]);
  expect(await finished(server, queue, 80)).toMatchObject({ acked: 48, deadLettered: 32 });
  expect(worker.errors.filter((line) => line.includes("Taking no messages"))).toEqual([]);
});

test("messages that all end with 127 cost one short wait each, and those behind them are reached", async () => {
  const queue = await kafka.topicWith(10);
  const server = await serve(queue, { maxAttempts: 3, outageBrake: false, backoff: { initial: "0s" } });
  const worker = start(server, queue, ["sh", "-c", '[ "$SUBLET_JOB_OFFSET" -gt 4 ] || exit 127']);
  expect(await finished(server, queue, 10)).toMatchObject({ acked: 5, deadLettered: 5 });
  const waits = worker.errors.filter((line) => line.includes("Taking no messages"));
  expect(waits.filter((line) => !line.endsWith("for 1 s"))).toEqual([]);
  expect(waits.length).toBeLessThanOrEqual(5);
});

test("a timeout counts from the program's start, so every program runs however many start at once", async () => {
  const queue = await kafka.topicWith(200);
  const server = await serve(queue, STRICT);
  const worker = start(server, queue, ["echo", "ran"], ["--concurrency", "200", "--timeout", "1s"]);
  await finished(server, queue, 200);
  await until(() => worker.lines.length === 200);
});

test("it stops although the pipe that it shares with its programs is full", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, STRICT);
  const fifo = join(scratchFolder(), "log");
  await run("mkfifo", [fifo]);
  const args = argsFor(server, queue, [], ["sh", "-c", "head -c 300000 /dev/zero >&2"]);
  const worker = background("sh", ["-c", 'exec "$@" 1<>"$0" 2>&1', fifo, process.execPath, ...args]);
  await finished(server, queue, 1);
  expect(await worker.signal("SIGTERM")).toBe(0);
});

test("when a deploy removes its working folder, it exits 1", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue, STRICT);
  const cwd = dirname(script("true"));
  const worker = start(server, queue, ["./handle.sh"], [], { cwd });
  await said(worker, /working on/);
  rmSync(cwd, { recursive: true });
  await kafka.fill(queue, 1);
  expect(await worker.exited).toBe(1);
  await said(worker, /The working folder has been removed/);
  expect(await server.lag(queue)).toMatchObject({ totalBacklog: 1, outcomes: { nacked: 0 } });
});

test("a job that is stopped along with its worker keeps its attempt", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, STRICT);
  const worker = start(server, queue, ["sh", "-c", "echo $$; exec sleep 600"]);
  const pid = Number(await until(() => worker.lines[0]));
  worker.child.kill("SIGTERM");
  await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
  process.kill(pid, "SIGTERM");
  expect(await worker.exited).toBe(0);
  expect(await server.lag(queue)).toMatchObject({ totalBacklog: 1, outcomes: { nacked: 0 } });
});

test("a program can open its input and its errors by name, at any size", async () => {
  const queue = await kafka.createTopic();
  const values = ["small", "x".repeat(900_000), "", null, "fail"];
  await kafka.produce(
    queue,
    values.map((value) => ({ value })),
  );
  const server = await serve(queue, STRICT);
  const text = `value=$(sleep 0.05; cat /dev/stdin) && echo "<$value>" && echo one >&2 && echo two > /dev/stderr &&
    echo three >> /dev/fd/2 && [ "$value" != fail ]`;
  const worker = start(server, queue, ["sh", "-c", text]);
  expect(await finished(server, queue, 5)).toMatchObject({ acked: 4 });
  await until(() => worker.lines.length === 5);
  expect(worker.lines).toEqual(values.map((value) => `<${value ?? ""}>`));
  expect(await deadLettersIn(kafka, `${queue}.dlq`)).toMatchObject([{ offset: 4, error: "exit 1: one\ntwo\nthree" }]);
});

test("a program has real pipes, need not read its input, and the shell that makes them is replaced if it is killed", async () => {
  const queue = await kafka.topicWith(3, { bytes: 500_000 });
  const server = await serve(queue, STRICT);
  const worker = start(server, queue, ["sh", "-c", "test -p /dev/stdin && test -p /dev/stderr"]);
  await finished(server, queue, 3);
  const { stdout } = await run("pgrep", ["-P", String(worker.child.pid), "-x", "sh"]);
  process.kill(Number(stdout), "SIGKILL");
  await kafka.fill(queue, 3);
  expect(await finished(server, queue, 6)).toMatchObject({ acked: 6 });
});
