import { expect, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { background, sublet } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { ms, Puller } from "../support/puller.js";
import { scratchFile } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { until } from "../support/until.js";

const HOSTILE = "\x1b]0;owned\x07\x9b2J\u202e\n";
const CONTROLS = /[^\P{Cc}\n]|\u202e/u;

async function troubled() {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    [HOSTILE, HOSTILE, Buffer.alloc(100_000, 0xff)].map((value) => ({
      key: HOSTILE,
      value,
      headers: [[HOSTILE, HOSTILE]],
    })),
  );
  const server = await serve(queue, { lease: "10m" }, { namespace: uniqueName() });
  const leases = await new Puller(server, { queue, workerId: HOSTILE }).got(3);
  await server.dispatch.nack({ leaseIds: [leases[0].id], delay: ms(3_600_000), error: HOSTILE });
  await server.dispatch.nack({ leaseIds: [leases[1].id], action: NackAction.REJECT, error: HOSTILE });
  await until(async () => (await server.lag(queue)).outcomes.deadLettered === 1);
  return { server, queue, run: (...args: string[]) => sublet([...args, "--server", server.url]) };
}

test("every reading command has a table and JSON, and a stranger's bytes stay text", async () => {
  const { server, queue, run } = await troubled();
  for (const [args, shown] of [
    [["queues"], new RegExp(`^QUEUE +STATE +WORKERS.*\\n${queue} +ready +1 `)],
    [["lag", queue], /Lag 3, backlog 2/],
    [["explain", queue], /retry it now.*backoff.*\\u001b/s],
    [["workers", queue], /\\u001b\]0;owned/],
    [["messages", queue, "--state", "delayed"], /0 +delayed +\\u001b/],
    [["peek", queue], /0xffff\w+… \(100000 bytes\)/],
    [["dlq", "list", queue], /0:0 .*at 1/],
  ] as const) {
    const [table, json] = await Promise.all([run(...args), run(...args, "--json")]);
    expect(table.stdout).toMatch(shown);
    expect(JSON.parse(json.stdout)).toBeTypeOf("object");
    expect(table.stdout + json.stdout).not.toMatch(CONTROLS);
  }
  const watching = background(process.execPath, [CLI, "lag", queue, "--watch", "--json", "--server", server.url]);
  expect(JSON.parse(await until(() => watching.lines[1])).totalBacklog).toBe("2");
  expect(await (await fetch(`${server.url}/metrics`)).text()).not.toContain("owned");
});

test("what discards or replays says how much, and does nothing without a yes", async () => {
  const { server, queue, run } = await troubled();
  for (const [args, plan, done] of [
    [["skip", queue, "--partition", "0", "--offset", "2"], "skips 1 message", "Skipped offset 2"],
    [["dlq", "redrive", queue], "replays 1 dead letter", "Redrove 1 dead letter"],
    [["seek", queue, "--to", "Latest"], "skips up to 1 message", "SKIPPED"],
  ] as const) {
    expect(await run(...args)).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringMatching(new RegExp(`${plan}.*nothing was done`, "s")),
    });
    expect(await run(...args, "--yes")).toMatchObject({ code: 0, stdout: expect.stringContaining(done) });
  }
  expect((await run("dlq", "discard", queue, "0:0", "--json")).stdout).toBe(`{"queue":"${queue}","count":0}\n`);
  expect((await run("pause", queue)).code).toBe(0);
  expect((await run("queues")).stdout).toContain("paused");
  expect((await run("resume", queue)).code).toBe(0);
  const actions = server.logs
    .filter(({ msg }) => msg === "admin action")
    .map(({ action, caller }) => `${caller} ${action}`);
  expect(actions).toEqual(
    ["ResolveMessage", "Redrive", "Seek", "PauseQueue", "ResumeQueue"].map((action) => `anonymous ${action}`),
  );
});

test("failures exit 1 with one clear line", async () => {
  const { queue, run } = await troubled();
  const nowhere = `127.0.0.1:${await freePort()}`;
  for (const [result, why] of [
    [await run("lag", "nope"), 'there is no queue "nope"'],
    [await run("retry", queue, "--partition", "0", "--offset", "1"), "it is already finished"],
    [await run("seek", queue, "--to", "2030-01-01"), "has no time zone"],
    [await sublet(["queues", "--server", nowhere]), `cannot reach http://${nowhere}`],
    [
      await sublet(["config", "check", scratchFile("s.yaml", "kafka: { brokers: a:1, sessionTimeout: 30 }")]),
      '"30" has no unit',
    ],
  ] as const) {
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining(why) });
    expect(result.stderr.trim().split("\n")).toHaveLength(1);
  }
});
