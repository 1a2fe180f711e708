import { fork, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { CallProxy } from "../conformance/support/call-proxy.js";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { singleBroker } from "../support/local-kafka.js";
import { freePort } from "../support/ports.js";
import { CLI, ServerProcess } from "../support/server-process.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { seeded, until } from "../support/until.js";
import { findGrowth, type Sample } from "./growth.js";

// npm run soak -- [--minutes 30] [--seed 1]. See CONTRIBUTING.md.

const options = { minutes: { type: "string", default: "30" }, seed: { type: "string", default: "1" } } as const;
const { values } = parseArgs({ options });
const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
if (!(minutes >= 5 && minutes <= 600 && Number.isInteger(seed)))
  throw new Error("--minutes must be from 5 to 600, and --seed a whole number");
/** Faults come for this long. Then all is finished, and measured at rest. */
const ROUND_MS = 30_000;
const PROGRAM_JOBS_EACH = 30;
const random = seeded(seed);

const { node, brokers } = await singleBroker();
const [java] = await Promise.all([startJavaClient(), node.start()]);
const kafka = new JavaClient(brokers, java.port);
const topics = await Promise.all([3, 3, 1].map((partitions) => kafka.createTopic({ partitions })));
const policy = { lease: "3s", maxLease: "6s", maxAttempts: 0, backoff: { initial: "50ms", max: "500ms" } };
const queues = Object.fromEntries(topics.map((topic) => [topic, { topics: [topic], ...policy }]));
const settings = { brokers, queues, listen: `127.0.0.1:${await freePort()}` };
const serve = async () => (await new ServerProcess(settings).listening()).ready();
let server = await serve();
const calls = await new CallProxy(server.url).start();
const proxy = await new TcpProxy(Number(new URL(calls.url).port)).start();
const address = `127.0.0.1:${proxy.port}`;

const execArgv = ["--expose-gc", "--import", "tsx"];
const library = fork(new URL("worker.ts", import.meta.url), [address, topics[0], topics[1], `${seed}`], { execArgv });
const job = [
  "sh",
  "-c",
  'cat /dev/stdin; echo note > /dev/stderr; [ "$SUBLET_JOB_ATTEMPT" -gt 1 ] || exit $(($$ % 20 == 0))',
];
const program = spawn(process.execPath, [
  CLI,
  "work",
  topics[2],
  "--server",
  address,
  "--concurrency",
  "4",
  "--",
  ...job,
]);
program.stdout.resume();
program.stderr.resume();
const exits = [library, program].map((child) => once(child, "exit").then(([code]) => code));
const died = Promise.race(exits).then((code) => Promise.reject(new Error(`a worker has ended, with ${code}`)));
died.catch(() => {});

async function order(name: string) {
  library.send(name);
  const waiting = new AbortController();
  const late = sleep(180_000, undefined, { signal: waiting.signal }).then(() =>
    Promise.reject(new Error(`no answer to ${name}`)),
  );
  const [{ answer }] = await Promise.race([once(library, "message"), died, late]).finally(() => waiting.abort());
  return answer;
}

async function restart(signal: NodeJS.Signals) {
  await server.signal(signal);
  server = await serve();
}

const FAULTS = {
  reset: () => proxy.heal(),
  abandon: () => proxy.abandon(),
  async swallow() {
    proxy.heal();
    proxy.swallowing = true;
    await sleep(1000);
    proxy.swallowing = false;
  },
  async notFound() {
    calls.fault = () => ({ headers: { ":status": 404 }, body: "no route" });
    calls.cut();
    await sleep(2000);
    calls.fault = () => undefined;
  },
  goAway: () => calls.sendAway(),
  mute: () => calls.mute("Pull", "Settle"),
  restart: () => restart("SIGTERM"),
  crash: () => restart("SIGKILL"),
  pause: () => order("pause"),
  replace: () => order("replace"),
};

const inflicted: Record<string, number> = {};
const samples: Sample[] = [];

async function round() {
  await order("go");
  for (const untilMs = performance.now() + ROUND_MS; performance.now() < untilMs; await sleep(1000 + 3000 * random())) {
    const names = Object.keys(FAULTS) as (keyof typeof FAULTS)[];
    const name = names[Math.floor(random() * names.length)];
    inflicted[name] = (inflicted[name] ?? 0) + 1;
    await kafka.fill(topics[2], PROGRAM_JOBS_EACH);
    await FAULTS[name]();
  }
  await order("rest");
  for (const topic of topics) await until(async () => (await server.lag(topic)).totalLag === 0, 180_000);
  await until(() => order("isCalm")).catch(async () => {
    throw new Error(
      `the workers did not come to rest, and ${await order("owed")} published messages were never finished`,
    );
  });
  // The proxy resets nothing here, so a dead connection goes only if its client closes it.
  await until(() => proxy.abandonedOpen <= 1);
  const status = readFileSync(`/proc/${program.pid}/status`, "utf8");
  const programRssMiB = Number(/VmRSS:\s*(\d+)/.exec(status)?.[1]) / 1024;
  const programDescriptors = readdirSync(`/proc/${program.pid}/fd`).length;
  samples.push({ ...(await order("sample")), programRssMiB, programDescriptors });
  console.error(JSON.stringify(samples.at(-1), (_, value) => (typeof value === "number" ? +value.toFixed(1) : value)));
}

try {
  for (const untilMs = performance.now() + minutes * 60_000; performance.now() < untilMs; ) await round();
  await order("end");
  program.kill("SIGTERM");
  const codes = await Promise.race([Promise.all(exits), sleep(20_000, ["none", "none"], { ref: false })]);
  const { lines, faults } = findGrowth(samples);
  if (codes.some((code) => code !== 0)) faults.push(`the workers did not both end by themselves: ${codes}`);
  console.log([`${samples.length} rounds, with ${JSON.stringify(inflicted)}`, ...lines, ...faults].join("\n"));
  process.exitCode = faults.length > 0 ? 1 : 0;
} finally {
  for (const child of [library, program]) child.kill("SIGKILL");
  proxy.stop();
  calls.stop();
  await Promise.all([server.signal("SIGKILL"), java.stop(), node.destroy()]);
}
