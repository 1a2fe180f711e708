import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { background } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { restart } from "../support/serve.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { python, ROOT, run } from "../support/toolchains.js";
import { eventually, range, until } from "../support/until.js";

const TYPESCRIPT = `
import { writeSync } from "node:fs";
import { work } from "sublet-broker/worker";
const worker = work({ queue: process.argv[1], decode: "text", leaseMs: 6000 }, ({ value }) => void writeSync(1, JSON.stringify({ value, by: "ts" }) + "\\n"));
process.on("SIGTERM", () => worker.stop());`;

const PYTHON = `
import json, os, sys, sublet
sublet.work(sys.argv[1], lambda job: os.write(1, (json.dumps({"value": job.value, "by": "python"}) + "\\n").encode()), decode="text", lease=6)`;

const GO = `package main
import ("context"; "fmt"; "log"; "os"; "os/signal"; "syscall"; "time"; "sublet.example/sublet")
func main() {
  ctx, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM)
  err := sublet.Work(ctx, sublet.Options{Queue: os.Args[1], Lease: 6 * time.Second}, func(_ context.Context, job *sublet.Job) error {
    _, err := fmt.Printf(\`{"by":"go","value":%q}\`+"\\n", job.Value)
    return err
  })
  if err != nil { log.Fatal(err) }
}`;

async function builtGo() {
  const binary = join(scratchFolder(), "worker");
  await run("go", ["build", "-o", binary, scratchFile("main.go", GO)], { cwd: join(ROOT, "clients/go") });
  return binary;
}

test("TypeScript, Python, Go and a shell command drain one key-ordered queue through a kill and a restart", {
  timeout: 900_000,
}, async () => {
  const [py, go] = await Promise.all([python(), builtGo()]);
  const [total, keys] = [3000, 60];
  const queue = await kafka.createTopic({ partitions: 3 });
  const server = await serve(
    queue,
    { ordering: "key", maxAttempts: 0, rateLimit: 400 },
    { listen: `127.0.0.1:${await freePort()}` },
  );

  // Each appends to one file before it acks, so the file has the true order.
  const file = join(scratchFolder(), "done");
  const start = (command: string, args: string[]) =>
    background("sh", ["-c", 'exec "$@" >> "$0"', file, command, ...args], {
      cwd: ROOT,
      env: { SUBLET_SERVER: server.address },
    });
  const workers = [
    start(go, [queue]),
    start(py, ["-c", PYTHON, queue]),
    start(process.execPath, ["--input-type=module", "-e", TYPESCRIPT, queue]),
    start(process.execPath, [
      CLI,
      "work",
      queue,
      "--lease",
      "6s",
      "--",
      "sh",
      "-c",
      'echo "{\\"by\\":\\"sh\\",\\"value\\":\\"$(cat)\\"}"',
    ]),
  ];
  const lines = () => readFileSync(file, "utf8").split("\n").slice(0, -1);
  const authors = (some: string[]) => new Set(some.map((line) => JSON.parse(line).by));
  const allConnected = ({ admin }: typeof server) =>
    eventually(async () => {
      const states = workers.map(({ child, errors }) => ({ ended: child.exitCode ?? child.signalCode, errors }));
      const connected = (await admin.describeQueue({ queue })).workers.map(
        ({ workerId, maxMessages }) => `${workerId} of ${maxMessages}`,
      );
      expect(connected, JSON.stringify({ connected, states })).toHaveLength(4);
    });
  await allConnected(server);
  await kafka.fill(queue, total / 2, { keys });
  await until(() => lines().length > total / 6 && authors(lines()).size === 4);
  await workers[0].signal("SIGKILL");
  workers[0] = start(go, [queue]);
  const next = await restart(server, "SIGTERM");
  await allConnected(next);
  const before = lines().length;
  await kafka.fill(queue, total / 2, { keys, from: total / 2 });
  await until(async () => (await next.lag(queue)).totalLag === 0);

  const firstSuccesses = [...new Set(lines().map((line) => Number(JSON.parse(line).value)))];
  for (const key of range(keys))
    expect(firstSuccesses.filter((number) => number % keys === key)).toEqual(
      range(total / keys).map((turn) => turn * keys + key),
    );
  expect(authors(lines().slice(before)).size).toBe(4);
  expect(await Promise.all(workers.map((worker) => worker.signal("SIGTERM")))).toEqual([0, 0, 0, 0]);
});
