import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, writeSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { sublet } from "../support/library.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { until } from "../support/until.js";

/** The second line earns a warning, and the third may be the start of an object. */
const INPUT = '{"id":0}\n1\ufeff2\n{"id":1\n';

/** Resolves once the command has read `input`, which must have a line that earns a warning. */
async function startPublish(topic: string, server: string, input: string, ...flags: string[]) {
  const child = spawn(process.execPath, [CLI, "publish", topic, "--server", server, ...flags]);
  onTestFinished(() => void child.kill("SIGKILL"));
  let stderr = "";
  child.stderr.on("data", (chunk) => {
    stderr += chunk;
  });
  const ended = once(child, "close").then(([, signal]) => ({ signal, stderr }));
  child.stdin.write(input);
  await once(child.stderr, "data");
  return { child, ended };
}

async function silentServer(): Promise<string> {
  const server = createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

const stored = async (topic: string) => (await kafka.consume(topic)).map(({ value }) => `${value}`);

test.each(["SIGINT", "SIGTERM", "SIGHUP"] as const)("on %s, the lines that were read are sent", async (signal) => {
  const topic = await kafka.createTopic();
  const { child, ended } = await startPublish(topic, (await serve(topic)).url, `${INPUT}half`);
  child.kill(signal);
  expect(await ended).toEqual({
    signal,
    stderr: expect.stringContaining(`stopped by ${signal}. 3 messages were published. 1 line was not sent`),
  });
  expect(await stored(topic)).toEqual(INPUT.trim().split("\n"));
});

test("with --atomic, a signal sends nothing", async () => {
  const topic = await kafka.createTopic();
  const { child, ended } = await startPublish(topic, (await serve(topic)).url, INPUT, "--atomic");
  child.kill("SIGTERM");
  expect((await ended).signal).toBe("SIGTERM");
  expect(await stored(topic)).toEqual([]);
});

test("a signal that also ends the input does not make a message of half a line", async () => {
  const topic = await kafka.createTopic();
  const { child, ended } = await startPublish(topic, (await serve(topic)).url, `${INPUT}half`);
  // While it is suspended, both arrive, as when Ctrl-C kills a whole pipeline.
  child.kill("SIGSTOP");
  await once(child.stdin.end(), "close");
  child.kill("SIGINT");
  child.kill("SIGCONT");
  expect((await ended).stderr).toContain("3 messages were published. 1 line was not sent");
});

test("a second signal ends the wait for a silent server", async () => {
  const { child, ended } = await startPublish("t", await silentServer(), INPUT);
  await until(() => !child.kill("SIGTERM"));
  expect(await ended).toEqual({
    signal: "SIGTERM",
    stderr: expect.stringMatching(/^(?!.*not answered).*0 messages were published. 3 messages were read but not sent/s),
  });
});

test("a refusal ends the command while a named pipe is still open", async () => {
  const pipe = join(scratchFolder(), "pipe");
  execFileSync("mkfifo", [pipe]);
  const writer = openSync(pipe, "r+");
  onTestFinished(() => closeSync(writer));
  for (const command of [
    ["publish", "t", "--server", await silentServer()],
    ["filter", "test", "true"],
  ]) {
    writeSync(writer, Buffer.from("caf\xe9\n", "latin1"));
    expect(await sublet([...command, "--file", pipe])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("not UTF-8"),
    });
  }
});
