import { setTimeout as sleep } from "node:timers/promises";
import { uniqueName } from "../test/support/java-client.js";
import type { ServerProcess } from "../test/support/server-process.js";
import { CONCURRENCY, type Contender } from "./contenders.js";
import { Consumer, cpuSeconds, type Rig } from "./rig.js";

// Runs that measure something other than a drain by the worker library.

const IDLE_MS = 20_000;

/** How many messages share groups get through while the first of a partition is held. */
export function shareGroupsHeld(rig: Rig, topic: string, count: number): Contender {
  return async () => ({
    passed: (await rig.shareGroup({ topic, count, consumers: 1, batch: 500, holdFirst: true })).confirmed,
  });
}

/** The longest that any partition pauses while each of three replicas is stopped and started in turn, or one is killed. */
export function restart(rig: Rig, signal: "SIGTERM" | "SIGKILL"): Contender {
  return async () => {
    const topic = await rig.kafka.createTopic({ partitions: 6 });
    const settings = { namespace: uniqueName("bench"), shutdownGrace: "10s", queues: { jobs: { topics: [topic] } } };
    // The worker's replica owns next to nothing and stays up, so that only the moves are measured.
    const front = await rig.serve(settings);
    const servers = await Promise.all([0, 1, 2].map(() => rig.serve({ ...settings, weight: 100 })));
    const consumer = new Consumer();
    const [count, perSecond] = [signal === "SIGKILL" ? 12_000 : 27_000, 600];
    let restartedAtMs = 0;
    const restartAll = async (): Promise<void> => {
      for (const [index, server] of servers.slice(0, signal === "SIGKILL" ? 1 : 3).entries()) {
        await sleep(1000);
        await server.signal(signal);
        if (signal === "SIGTERM") servers[index] = await rig.serve({ ...settings, weight: 100 });
      }
      restartedAtMs = performance.now();
    };
    try {
      const task = {
        kind: "sublet",
        target: front.url,
        sources: ["jobs"],
        count,
        concurrency: CONCURRENCY,
        latency: true,
      } as const;
      const result = await consumer.run(task, () => Promise.all([rig.pace(topic, count, perSecond), restartAll()]));
      if (result.seen !== count) throw new Error(`of ${count}, ${result.seen} were seen`);
      if (performance.now() - restartedAtMs < 1000) throw new Error("the restarts outlasted the load");
      return { pauseMs: result.longestGapMs ?? Number.NaN };
    } finally {
      await consumer.stop();
      await Promise.all([front, ...servers].map((server) => server.signal("SIGKILL")));
    }
  };
}

export function idleServer(rig: Rig): Contender {
  return async () => {
    const topic = await rig.kafka.createTopic({ partitions: 6 });
    const server = await rig.serve({ queues: { [topic]: { topics: [topic] } } });
    await sleep(IDLE_MS / 4);
    const before = cpuSeconds(server.child.pid);
    await sleep(IDLE_MS);
    const corePercent = ((cpuSeconds(server.child.pid) - before) / (IDLE_MS / 1000)) * 100;
    await server.signal("SIGTERM");
    return { corePercent };
  };
}

/** Makes the calls that the dashboard's page for a queue makes, at its pace. */
export async function openDashboard({ url }: ServerProcess, queue: string, signal: AbortSignal): Promise<void> {
  const pageSizes = { DescribeQueue: 50, GetLag: undefined, Explain: undefined, ListDeadLetters: 20 };
  let restMs: number;
  do {
    const startedAtMs = performance.now();
    await Promise.all(
      Object.entries(pageSizes).map(async ([method, pageSize]) => {
        const request = {
          method: "POST",
          headers: { "content-type": "application/json" },
          body: JSON.stringify({ queue, pageSize }),
        };
        const response = await fetch(`${url}/sublet.v1.AdminService/${method}`, request);
        if (!response.ok) throw new Error(await response.text());
        await response.arrayBuffer();
      }),
    );
    restMs = Math.min(10_000, Math.max(2000, (performance.now() - startedAtMs) * 20));
  } while (await sleep(restMs, true, { signal }).catch(() => false));
}
