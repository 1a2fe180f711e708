import { fileURLToPath } from "node:url";
import { beforeAll, describe, expect, test } from "vitest";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { authority } from "../support/certificates.js";
import { uniqueName } from "../support/java-client.js";
import { background } from "../support/library.js";
import { ids, ms, Puller } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { scratchFile } from "../support/scratch.js";
import { launch } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { run } from "../support/toolchains.js";
import { eventually, until } from "../support/until.js";

interface CommandRow {
  path: string;
  isGroup: boolean;
  operands: { required: boolean; variadic: boolean }[];
  flags: { name: string; takesValue: boolean; mandatory: boolean; choices?: string[]; defaultValue?: unknown }[];
}

async function commandsOf({ cli }: Build): Promise<CommandRow[]> {
  const lister = fileURLToPath(new URL("list-commands.mjs", import.meta.url));
  return JSON.parse((await run(process.execPath, ["--import", lister, cli])).stdout);
}

/** The path and type of each leaf, such as ".partitions[].lag: string". */
function outline(json: unknown, path = ""): string[] {
  if (typeof json !== "object" || json === null) return [`${path}: ${typeof json}`];
  return Object.entries(json).flatMap(([key, item]) =>
    outline(item, Array.isArray(json) ? `${path}[]` : `${path}.${key}`),
  );
}

/**
 * Runs every command that calls a server, as text and with --json where it has that, against the new server.
 * Gives the outline of what each printed as JSON.
 */
async function runCommands({ cli }: Build) {
  const queue = await kafka.createTopic();
  const server = await serve(queue, { lease: "10m" }, { namespace: uniqueName() });
  const argsOf = (line: string) => [cli, ...line.replace("QUEUE", queue).split(" "), "--server", server.url];
  const outlines: Record<string, string[]> = {};
  const check = async (line: string, shown: string | RegExp, json: object, jsonLine = line) => {
    expect((await run(process.execPath, argsOf(line))).stdout, line).toMatch(shown);
    const printed = JSON.parse((await run(process.execPath, [...argsOf(jsonLine), "--json"])).stdout);
    expect(printed, jsonLine).toMatchObject(json);
    outlines[line] = outline(printed);
  };

  await check("publish QUEUE a b c d e --key k --header h=x --partition 0", "5 messages", { published: 5 });
  const puller = new Puller(server, { queue, workerId: "holder" });
  const leases = ids(await puller.got(10));
  await server.dispatch.nack({ leaseIds: leases.slice(0, 2), delay: ms(3_600_000), error: "later" });
  await server.dispatch.nack({ leaseIds: leases.slice(6), action: NackAction.REJECT, error: "bad" });
  await until(async () => (await server.lag(queue)).outcomes.deadLettered === 4);

  await check("queues", queue, { queues: [{ name: queue, ready: true }] });
  await check("lag QUEUE", /lag 10, backlog 6/i, { totalLag: "10", totalBacklog: "6" });
  await check("explain QUEUE", "later", { cause: "CAUSE_BACKOFF" });
  await check("workers QUEUE --limit 5", "holder", { workers: [{ workerId: "holder", held: 4 }] });
  await check("messages QUEUE --state delayed", "later", { messages: [{ offset: "0" }, { offset: "1" }] });
  await check("peek QUEUE --partition 0 --offset 1 --limit 1", "h=x", { records: [{ value: btoa("b") }] });
  await check("dlq list QUEUE --limit 1", "bad", { deadLetters: [{ id: "0:0", error: "bad" }] });
  const watching = background(process.execPath, argsOf("lag QUEUE --watch --json"));
  outlines["lag QUEUE --watch"] = outline(JSON.parse(await until(() => watching.lines[0])));
  await watching.signal("SIGTERM");

  const at = (verb: string, offset: number) => `${verb} QUEUE --partition 0 --offset ${offset} --yes`;
  await check(at("retry", 0), "offset 0", { offset: 1 }, at("retry", 1));
  await puller.got(12);
  await check(at("skip", 2), "offset 2", { offset: 3 }, at("skip", 3));
  expect((await server.lag(queue)).outcomes.skipped).toBe(2);
  await check("pause QUEUE", "paused", { paused: true });
  expect((await server.admin.describeQueue({ queue })).queue?.paused).toBe(true);
  await check("resume QUEUE", "running", { paused: false });
  expect((await server.admin.describeQueue({ queue })).queue?.paused).toBe(false);
  puller.close();
  const moved = { partitions: [{ previousOffset: "4", offset: "10" }] };
  await check("seek QUEUE --partition 0 --to 4 -y", `${queue}-0`, moved, "seek QUEUE --to latest --yes");
  await check("dlq discard QUEUE 0:0 --yes", "1 dead letter", { count: 1 }, "dlq discard QUEUE 0:1 --yes");
  await check("dlq redrive QUEUE 0:2 --yes", "1 dead letter", { count: 1 }, "dlq redrive QUEUE --all --yes");
  await expect(run(process.execPath, argsOf("lag no-such-queue"))).rejects.toMatchObject({ code: 1, stdout: "" });
  return outlines;
}

/** What `sublet work` gives a program for each of three messages, of which the program rejects one. */
async function runWork({ cli }: Build, timestampMs: number) {
  const queue = await kafka.createTopic();
  await kafka.produce(queue, [
    { key: "k", value: "fine", headers: [["h", "x"]], timestampMs },
    { key: "k", value: null, timestampMs },
    { key: "k", value: "bad", timestampMs },
  ]);
  const server = await serve(queue, { ordering: "key" });
  const program = `
    const value = fs.readFileSync(0, "utf8");
    const variables = Object.entries(process.env).filter(([name]) => name.startsWith("SUBLET_JOB_"));
    console.log(JSON.stringify({ value, ...Object.fromEntries(variables) }));
    process.exitCode = value === "bad" ? 65 : 0;`;
  const flags = ["--server", server.url, "--concurrency", "2", "--timeout", "5m", "--lease", "5m"];
  const worker = background(process.execPath, [cli, "work", queue, ...flags, "--", process.execPath, "-e", program]);
  await eventually(async () => expect((await server.lag(queue)).outcomes).toMatchObject({ acked: 2, deadLettered: 1 }));
  await until(() => worker.lines.length === 3);
  expect(await worker.signal("SIGTERM")).toBe(0);
  return worker.lines.map((line) => JSON.parse(line.replace(queue, "QUEUE")));
}

describe.each(RELEASES)("the command line of $version", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  test("every command keeps its operands, flags, choices and defaults, and asks for nothing more", async () => {
    const [old, now] = await Promise.all([release, CURRENT].map(commandsOf));
    expect(old.map(({ path }) => path)).toEqual(expect.arrayContaining(["serve", "dlq redrive"]));
    for (const before of old) {
      const after = now.find(({ path }) => path === before.path);
      if (after === undefined) expect.fail(`"sublet ${before.path}" is gone`);
      for (const { mandatory, choices, ...flag } of before.flags) {
        const kept = after.flags.find(({ name }) => name === flag.name);
        expect(kept, `sublet ${before.path} ${flag.name}`).toMatchObject(flag);
        if (kept?.choices !== undefined) expect(kept.choices).toEqual(expect.arrayContaining(choices ?? ["any value"]));
      }
      const demands = ({ operands, flags }: CommandRow) => [
        ...operands.flatMap(({ required }, index) => (required ? [`operand ${index + 1}`] : [])),
        ...flags.filter(({ mandatory }) => mandatory).map(({ name }) => name),
      ];
      expect(demands(before), before.path).toEqual(expect.arrayContaining(demands(after)));
      expect(after.operands.slice(0, before.operands.length), before.path).toMatchObject(
        before.operands.map(({ variadic }) => (variadic ? { variadic } : {})),
      );
    }
  });

  test("its commands work on the new server, and the new commands print every JSON field that they did", async () => {
    const [old, now] = await Promise.all([release, CURRENT].map(runCommands));
    for (const [line, fields] of Object.entries(old))
      expect({ line, missing: fields.filter((field) => !now[line].includes(field)) }).toEqual({ line, missing: [] });

    const testedElsewhere = ["serve", "dev", "work", "config check"];
    const untested = (await commandsOf(release))
      .filter(({ isGroup, path }) => !isGroup && !Object.keys(old).some((line) => `${line} `.startsWith(`${path} `)))
      .map(({ path }) => path);
    expect(untested.sort()).toEqual(testedElsewhere.sort());
  });

  test("`work` gives a program the same input and variables, and reads its exit code as it did", async () => {
    const timestampMs = Date.now();
    const [old, now] = await Promise.all([release, CURRENT].map((build) => runWork(build, timestampMs)));
    expect(old[0]).toMatchObject({ value: "fine", SUBLET_JOB_KEY: "k" });
    expect(now).toMatchObject(old);
  });

  test("both command lines reach a server with TLS and tokens, by flags and by variables", async () => {
    const { ca, issue } = await authority();
    const [secret, queue, pair] = [uniqueName("secret"), await kafka.createTopic(), await issue("server")];
    const { address } = await launch({
      brokers,
      namespace: uniqueName(),
      queues: { [queue]: { topics: [queue] } },
      tls: pair,
      auth: { tokens: [{ name: "viewer", secret, grants: ["view:*"] }] },
    });
    const url = `https://${address}`;
    const tls = ["--server", url, "--ca", ca, "--cert", pair.cert, "--tls-key", pair.key];
    for (const { cli } of [release, CURRENT]) {
      for (const [flags, variables] of [
        [[], { SUBLET_SERVER: url, SUBLET_TOKEN: secret, SUBLET_CA: ca }],
        [[...tls, "--token", secret], {}],
        [[...tls, "--token-file", scratchFile("token", secret)], {}],
      ] as const) {
        const env = { ...process.env, ...variables };
        expect((await run(process.execPath, [cli, "queues", ...flags], { env })).stdout).toContain(queue);
      }
    }
  });

  test("`serve` and `dev` start from flags alone, and the released command line can call them", async () => {
    const queue = await kafka.createTopic();
    const shared = ["--topic", queue, "--listen", "127.0.0.1:0", "--ordering", "key", "--log-level", "info"];
    for (const command of [
      ["serve", "--brokers", brokers, "--namespace", uniqueName()],
      ["dev", "--memory"],
    ]) {
      const server = background(process.execPath, [CURRENT.cli, ...command, ...shared]);
      const line = await until(() => server.lines.find((each) => each.includes('"listening"')));
      const args = [release.cli, "queues", "--json", "--server", JSON.parse(line).address];
      await eventually(async () =>
        expect(JSON.parse((await run(process.execPath, args)).stdout).queues).toMatchObject([
          { name: queue, ready: true },
        ]),
      );
      expect(await server.signal("SIGTERM")).toBe(0);
    }
  });
});
