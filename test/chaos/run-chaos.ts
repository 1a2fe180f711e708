import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { freePort } from "../../src/dev/ports.js";
import { tether } from "../../src/dev/tether.js";
import { PromiseChecker } from "../support/promise-checker.js";
import { ServerProcess } from "../support/server-process.js";
import type { startThreeBrokers } from "../support/three-brokers.js";
import { range, seeded, until } from "../support/until.js";

const PARTITIONS = 6;
const KEYS = 2000;
/** For this long after a kill, leases may be forgotten and finishes that were not committed repeated. */
const UPSET_MS = 30_000;
const FAULTS = ["worker", "server", "broker", "worker", "restart", "server"] as const;
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

/** Three replicas and four workers drain a key-ordered queue. Each round adds messages and, while they flow, one fault. */
export async function runChaos(
  cluster: Awaited<ReturnType<typeof startThreeBrokers>>,
  messages: number,
  rounds: number,
  say = (_: string) => {},
) {
  const { kafka } = cluster;
  const random = seeded(rounds);
  const folder = mkdtempSync(join(tmpdir(), "sublet-chaos-"));
  const topic = await kafka.createTopic({ partitions: PARTITIONS });
  const queues = {
    jobs: {
      topics: [topic],
      group: `sublet.${topic}`,
      ordering: "key",
      maxAttempts: 0,
      backoff: { initial: "10ms", max: "100ms" },
    },
  };
  const addresses = await Promise.all(range(3).map(async () => `127.0.0.1:${await freePort()}`));
  const everyServer: ServerProcess[] = [];
  const startServer = (listen: string) => {
    const server = new ServerProcess({ brokers: cluster.addresses, listen, queues, kafka: { requestTimeout: "5s" } });
    tether(server.child);
    everyServer.push(server);
    return server;
  };
  let started = 0;
  const startWorker = () => {
    const script = fileURLToPath(new URL("worker.ts", import.meta.url));
    const child = spawn(process.execPath, ["--import", "tsx", script, join(folder, String(started++)), ...addresses], {
      stdio: "inherit",
    });
    tether(child);
    return child;
  };
  const servers = addresses.map(startServer);
  const workers = range(4).map(startWorker);
  const events: object[] = [];
  const readCommits = async () => {
    const commits = (await kafka.committed(topic, PARTITIONS)).map((offset) => offset ?? 0);
    events.push({ atMs: nowMs(), commits });
    return commits.reduce((sum, offset) => sum + offset);
  };

  try {
    const each = messages / rounds;
    for (const round of range(rounds)) {
      await kafka.fill(topic, each, { from: round * each, keys: KEYS });
      await until(async () => (await readCommits()) >= round * each + each / 10, 170_000);
      const [fault, index] = [FAULTS[round % FAULTS.length], Math.floor(random() * 3)];
      say(
        `round ${round + 1} of ${rounds}: ${fault === "restart" ? "SIGTERM to server" : `kill -9 of ${fault}`} ${index}`,
      );
      events.push({ atMs: nowMs(), upset: fault === "worker" ? 0 : UPSET_MS });
      if (fault === "worker") {
        workers[index].kill("SIGKILL");
        workers[index] = startWorker();
      } else if (fault === "broker") {
        await cluster.brokers[index].node.kill();
        await cluster.heal();
      } else {
        await servers[index].signal(fault === "server" ? "SIGKILL" : "SIGTERM");
        await sleep(random() * 1000);
        servers[index] = startServer(addresses[index]);
      }
    }
    await until(async () => (await readCommits()) === messages, 300_000);
    for (const worker of workers) worker.kill("SIGKILL");
    for (const name of readdirSync(folder)) {
      // The last line of a killed worker may be cut short, in which case it had not acted on it.
      for (const line of readFileSync(join(folder, name), "utf8").split("\n").slice(0, -1))
        events.push(JSON.parse(line));
    }
    const crashes = everyServer.map(({ stderr }) => stderr).filter(Boolean);
    const verdict = replay(await kafka.consume(topic), events);
    return { ...verdict, violations: [...verdict.violations, ...crashes] };
  } finally {
    for (const worker of workers) worker.kill("SIGKILL");
    await Promise.all(servers.map((server) => server.signal("SIGKILL")));
    rmSync(folder, { recursive: true, force: true });
  }
}

/** All processes of one machine share the monotonic clock, so their notes merge into one story. */
function replay(records, events) {
  let atMs = 0;
  const checker = new PromiseChecker(() => atMs, 2000);
  for (const { partition, offset, key } of records) checker.produced(partition, offset, String(key));
  const [streams, answers] = [new Map(), new Map()];
  for (const event of events.sort((a, b) => a.atMs - b.atMs)) {
    atMs = event.atMs;
    if (event.upset) checker.upset(event.upset);
    for (const [partition, offset] of event.commits?.entries() ?? []) checker.committed(partition, offset);
    for (const id of event.ended ?? []) checker.ended(id);
    if (event.stream && !streams.has(event.stream)) streams.set(event.stream, checker.openStream(event.maxMessages));
    for (const lease of event.leased ?? []) checker.leased(streams.get(event.stream), lease);
    for (const id of event.acking ?? []) answers.set(id, checker.acking(id));
    for (const id of event.stored ?? []) answers.get(id)("committed");
    for (const id of event.refused ?? []) answers.get(id)("refused");
  }
  return {
    messages: records.length,
    lost: checker.unfinished().length,
    duplicated: checker.duplicated,
    violations: checker.violations,
  };
}
