import { setTimeout as sleep } from "node:timers/promises";
import type { startThreeBrokers } from "../support/three-brokers.js";
import { range, until } from "../support/until.js";
import { type Fleet, SPILLING_WORKER } from "./fleet.js";
import { type Fault, QUEUE, type Queue, SESSION_MS, SPILLING_QUEUE } from "./setup.js";
import { type Excuses, nowMs } from "./story.js";

export type Cluster = Awaited<ReturnType<typeof startThreeBrokers>>;

export interface Scene {
  readonly cluster: Cluster;
  readonly fleet: Fleet;
  readonly queues: Record<Queue, { readonly group: string; readonly partitions: number }>;
  /** Which replica, worker or broker, from 0. */
  readonly victim: number;
  readonly random: () => number;
}

/** Longer than a replica waits on a silent link. */
const CUT_MS = 5000;

/** Each queue has its own group and its own owners, so a fault can excuse one and not the other. */
type ByQueue<T> = Partial<Record<Queue, T>>;

async function forEachQueue<T>(find: (queue: Queue) => T | Promise<T>): Promise<Record<Queue, T>> {
  const [usual, spilling] = await Promise.all([find(QUEUE), find(SPILLING_QUEUE)]);
  return { [QUEUE]: usual, [SPILLING_QUEUE]: spilling };
}

function members({ cluster, queues }: Scene, queue: Queue): Promise<string[]> {
  const { group } = queues[queue];
  return until(async () => (await cluster.kafka.call("group", { group })).members.map(({ id }) => id));
}

/** Whether Kafka has dropped any of these members, for each queue. It waits for the groups to be whole again first. */
async function droppedAny(scene: Scene, before: Record<Queue, string[]>) {
  await scene.fleet.balanced();
  const after = await forEachQueue((queue) => members(scene, queue));
  return forEachQueue((queue) => before[queue].some((id) => !after[queue].includes(id)));
}

/** Freezes a replica for as long as `wait` takes. That excuses nothing unless Kafka drops it from the group. */
async function freeze(scene: Scene, wait: () => Promise<unknown>): Promise<ByQueue<Excuses>> {
  const { fleet, victim } = scene;
  const owned = await forEachQueue((queue) => fleet.partitionsOf(victim, queue));
  const before = await forEachQueue((queue) => members(scene, queue));
  const fromMs = nowMs();
  fleet.servers[victim].child.kill("SIGSTOP");
  await wait();
  const untilMs = nowMs();
  fleet.servers[victim].child.kill("SIGCONT");
  const dropped = await droppedAny(scene, before);
  return forEachQueue((queue) => {
    if (!dropped[queue]) return {};
    const partitions = owned[queue];
    return {
      forgetting: { partitions, fromMs, untilMs: fromMs },
      frozen: { replica: victim, partitions, fromMs, untilMs },
    };
  });
}

/** Each brings its fault about and mends it, and gives what the guarantees let it excuse. */
export const INFLICT: Record<Fault, (scene: Scene) => Promise<ByQueue<Excuses>>> = {
  async "clean stop"({ fleet, victim, random }) {
    const code = await fleet.servers[victim].signal("SIGTERM");
    if (code !== 0) throw new Error(`the replica ended with ${code}`);
    await sleep(random() * 1000);
    await fleet.startServer(victim);
    return {};
  },

  async "replica killed"({ fleet, victim, random }) {
    const owned = await forEachQueue((queue) => fleet.partitionsOf(victim, queue));
    const fromMs = nowMs();
    await fleet.servers[victim].signal("SIGKILL");
    const untilMs = nowMs();
    await sleep(random() * 1000);
    await fleet.startServer(victim);
    return forEachQueue((queue) => ({ forgetting: { partitions: owned[queue], fromMs, untilMs } }));
  },

  async "worker killed"({ fleet, victim }) {
    fleet.replaceWorker(victim);
    fleet.replaceWorker(SPILLING_WORKER);
    return {};
  },

  async "broker killed"(scene) {
    const before = await forEachQueue((queue) => members(scene, queue));
    const fromMs = nowMs();
    await scene.cluster.brokers[scene.victim].node.kill();
    await scene.cluster.heal();
    const dropped = await droppedAny(scene, before);
    const span = { fromMs, untilMs: nowMs() };
    // Once a member is dropped, any partition may move while Kafka will not take its last commit.
    return forEachQueue((queue) => ({
      writesInDoubt: span,
      ...(dropped[queue] && { forgetting: { partitions: range(scene.queues[queue].partitions), ...span } }),
    }));
  },

  "short freeze": (scene) => freeze(scene, () => sleep(SESSION_MS / 4)),

  "long freeze": (scene) =>
    freeze(scene, async () => {
      await until(async () => (await members(scene, QUEUE)).length < scene.fleet.servers.length);
      await sleep(scene.random() * 3000);
    }),

  /** Either no replica can reach the victim, or none can reach any other. The links go silent, or are refused. */
  async "links cut"({ fleet, victim, random }) {
    const proxies = random() < 0.5 ? [fleet.proxies[victim]] : fleet.proxies;
    const silent = random() < 0.5;
    for (const proxy of proxies) {
      if (silent) proxy.silent = true;
      else proxy.refuse();
    }
    await sleep(CUT_MS);
    for (const proxy of proxies) proxy.heal();
    return {};
  },
};
