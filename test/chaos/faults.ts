import { setTimeout as sleep } from "node:timers/promises";
import type { startThreeBrokers } from "../support/three-brokers.js";
import { range, until } from "../support/until.js";
import type { Fleet } from "./fleet.js";
import { type Fault, SESSION_MS } from "./setup.js";
import { type Excuses, nowMs } from "./story.js";

export type Cluster = Awaited<ReturnType<typeof startThreeBrokers>>;

export interface Scene {
  readonly cluster: Cluster;
  readonly fleet: Fleet;
  readonly group: string;
  readonly partitions: number;
  /** Which replica, worker or broker, from 0. */
  readonly victim: number;
  readonly random: () => number;
}

/** Longer than a replica waits on a silent link. */
const CUT_MS = 5000;

function members({ cluster, group }: Scene): Promise<string[]> {
  return until(async () => (await cluster.kafka.call("group", { group })).members.map(({ id }) => id));
}

/** Whether Kafka has dropped any of these members. It waits for the group to be whole again first. */
async function droppedAny(scene: Scene, before: string[]) {
  await scene.fleet.balanced();
  const after = await members(scene);
  return before.some((id) => !after.includes(id));
}

/** Freezes a replica for as long as `wait` takes. That excuses nothing unless Kafka drops it from the group. */
async function freeze(scene: Scene, wait: () => Promise<unknown>): Promise<Excuses> {
  const { fleet, victim } = scene;
  const [partitions, before] = [await fleet.partitionsOf(victim), await members(scene)];
  const fromMs = nowMs();
  fleet.servers[victim].child.kill("SIGSTOP");
  await wait();
  const untilMs = nowMs();
  fleet.servers[victim].child.kill("SIGCONT");
  if (!(await droppedAny(scene, before))) return {};
  return {
    forgetting: { partitions, fromMs, untilMs: fromMs },
    frozen: { replica: victim, partitions, fromMs, untilMs },
  };
}

/** Each brings its fault about and mends it, and gives what the guarantees let it excuse. */
export const INFLICT: Record<Fault, (scene: Scene) => Promise<Excuses>> = {
  async "clean stop"({ fleet, victim, random }) {
    const code = await fleet.servers[victim].signal("SIGTERM");
    if (code !== 0) throw new Error(`the replica ended with ${code}`);
    await sleep(random() * 1000);
    await fleet.startServer(victim);
    return {};
  },

  async "replica killed"({ fleet, victim, random }) {
    const partitions = await fleet.partitionsOf(victim);
    const fromMs = nowMs();
    await fleet.servers[victim].signal("SIGKILL");
    const untilMs = nowMs();
    await sleep(random() * 1000);
    await fleet.startServer(victim);
    return { forgetting: { partitions, fromMs, untilMs } };
  },

  async "worker killed"({ fleet, victim }) {
    fleet.replaceWorker(victim);
    return {};
  },

  async "broker killed"(scene) {
    const before = await members(scene);
    const fromMs = nowMs();
    await scene.cluster.brokers[scene.victim].node.kill();
    await scene.cluster.heal();
    const dropped = await droppedAny(scene, before);
    const span = { fromMs, untilMs: nowMs() };
    // Once a member is dropped, any partition may move while Kafka will not take its last commit.
    return { writesInDoubt: span, ...(dropped && { forgetting: { partitions: range(scene.partitions), ...span } }) };
  },

  "short freeze": (scene) => freeze(scene, () => sleep(SESSION_MS / 4)),

  "long freeze": (scene) =>
    freeze(scene, async () => {
      await until(async () => (await members(scene)).length < scene.fleet.servers.length);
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
