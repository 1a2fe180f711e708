import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { tether } from "../src/dev/tether.js";
import { uniqueName } from "../test/support/java-client.js";
import { goProgram, type Program, pythonProgram, ROOT } from "../test/support/toolchains.js";
import type { Case } from "./case.js";
import { BATCHES, type Contender, type Load, sublet } from "./contenders.js";
import { cpuSeconds, type Rig } from "./rig.js";

/** That of the README's Python worker, and of the raw-gRPC example. */
const PYTHON_CONCURRENCY = 32;

/** The raw-gRPC example as it stands: a thread for each job, and one unary Ack for each message. */
function unaryExample(rig: Rig, topic: string, count: number): Contender {
  return async () => {
    const { command, args } = await pythonProgram(join(ROOT, "examples/worker.py"));
    const server = await rig.serve({ namespace: uniqueName("bench"), queues: { jobs: { topics: [topic] } } });
    const child = spawn(command, [...args, "jobs"], {
      env: { ...process.env, SUBLET_SERVER: server.address },
      stdio: "ignore",
    });
    tether(child);
    const acked = async (): Promise<number> => Number((await server.admin.getLag({ queue: "jobs" })).outcomes?.acked);
    while ((await acked()) === 0 && child.exitCode === null) await sleep(5);
    const [startedAtMs, cpuBefore] = [performance.now(), cpuSeconds(server.child.pid)];
    while ((await server.lag("jobs")).totalLag > 0 && child.exitCode === null) await sleep(50);
    const sample = {
      rate: count / ((performance.now() - startedAtMs) / 1000),
      serverUs: ((cpuSeconds(server.child.pid) - cpuBefore) / count) * 1e6,
      clientUs: (cpuSeconds(child.pid) / count) * 1e6,
    };
    child.kill("SIGTERM");
    await Promise.all([once(child, "exit"), server.signal("SIGTERM")]);
    return sample;
  };
}

function drainBy(rig: Rig, count: number, load: Partial<Load>, program?: () => Promise<Program>): Contender {
  return async () =>
    sublet(rig, { topic: await rig.topic(count), count, ...load }, program && { program: await program() })();
}

const go = (): Promise<Program> => goProgram(join(ROOT, "bench/workers/go"));
const python = (style: "threads" | "asyncio") => (): Promise<Program> =>
  pythonProgram(join(ROOT, "bench/workers/python.py"), style);

export const LIBRARY_CASES: Readonly<Record<string, Case>> = {
  libraries: {
    title: "Libraries, 100 B, no work",
    bases: {
      "unary example": [],
      "Python, 32 threads": ["unary example"],
      "Python, 32 tasks": ["unary example"],
      "Python, 1,000 tasks": ["unary example"],
      "Python, work_batch": ["unary example"],
    },
    contenders: async (rig) => ({
      TypeScript: drainBy(rig, 5_000_000, {}),
      Go: drainBy(rig, 5_000_000, {}, go),
      "Go, WorkBatch": drainBy(rig, 5_000_000, BATCHES, go),
      "unary example": unaryExample(rig, await rig.topic(20_000), 20_000),
      "Python, 32 threads": drainBy(rig, 300_000, { concurrency: PYTHON_CONCURRENCY }, python("threads")),
      "Python, 32 tasks": drainBy(rig, 300_000, { concurrency: PYTHON_CONCURRENCY }, python("asyncio")),
      "Python, 1,000 tasks": drainBy(rig, 300_000, {}, python("asyncio")),
      "Python, work_batch": drainBy(rig, 300_000, BATCHES, python("threads")),
    }),
  },
};
