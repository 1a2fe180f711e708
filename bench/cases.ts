import { built, RELEASES, type Release } from "../test/support/release.js";
import { CALL_CASES } from "./call-cases.js";
import type { Case } from "./case.js";
import { BATCHES, kafkajs, type Load, noQueue, shareGroups, sublet } from "./contenders.js";
import { HOLDING_CASES } from "./holding-cases.js";
import { LIBRARY_CASES } from "./library-cases.js";
import { LATENCY } from "./rig.js";
import { idleServer, openDashboard, restart, shareGroupsHeld } from "./special.js";

const AT_ONCE = 256;
const MILLION = 1_000_000;
const DRAIN_CHOICES = [
  [1, 500],
  [2, 2000],
  [6, 500],
  [6, 2000],
  [12, 500],
] as const;

function drain(count: number, bytes: number): Case["contenders"] {
  return async (rig) => {
    const load = { topic: await rig.topic(count, { bytes }), count };
    return {
      "share groups": shareGroups(rig, load, DRAIN_CHOICES),
      "Sublet, workBatch": sublet(rig, { ...load, ...BATCHES }),
      Sublet: sublet(rig, load),
      kafkajs: kafkajs(rig, load),
    };
  };
}

/** The last release's server, or that of `--against`, and this one, in turns, with the same worker. */
function againstRelease(title: string, count: number, job: Partial<Load> = {}, keys = 0): Case {
  return {
    title: `${title}, against an earlier build`,
    async contenders(rig, against = RELEASES.at(-1) as Release) {
      const { cli } = await built(against);
      const load = { topic: await rig.topic(count, keys > 0 ? { keys } : {}), count, ...job };
      const policy = { ordering: keys > 0 ? "key" : "none" };
      return { [against.version]: sublet(rig, load, { policy, cli }), Sublet: sublet(rig, load, { policy }) };
    },
  };
}

export const CASES: Readonly<Record<string, Case>> = {
  drain: { title: "Drain, 100 B, no work", contenders: drain(5 * MILLION, 100) },
  large: { title: "Drain, 1 KiB", contenders: drain(2 * MILLION, 1024) },
  jobs: {
    title: "10 ms jobs, 256 at once",
    limit: AT_ONCE / 0.01,
    async contenders(rig) {
      const load = { topic: await rig.topic(100_000), count: 100_000, concurrency: AT_ONCE, jobMs: 10 };
      return {
        "share groups": shareGroups(rig, load, [
          [1, 256],
          [4, 64],
          [8, 32],
          [32, 8],
        ]),
        Sublet: sublet(rig, load),
        "the jobs alone": noQueue(rig, load),
      };
    },
  },
  uneven: {
    title: "The same, but 1% take 1 s",
    limit: AT_ONCE / (0.01 * (100 / 101) + 1 / 101),
    // Each gets a topic that takes it over ten seconds, so that the last slow job weighs alike.
    async contenders(rig) {
      const load = async (count: number) => ({
        topic: await rig.topic(count),
        count,
        concurrency: AT_ONCE,
        jobMs: 10,
        slowMs: 1000,
      });
      return {
        "share groups": shareGroups(rig, await load(40_000), [
          [128, 2],
          [64, 4],
          [32, 8],
        ]),
        Sublet: sublet(rig, await load(200_000)),
        "the jobs alone": noQueue(rig, await load(200_000)),
      };
    },
  },
  held: {
    title: "One partition, first message held",
    async contenders(rig) {
      const load = { topic: await rig.topic(MILLION, { partitions: 1 }), count: MILLION };
      return {
        "none held": sublet(rig, load),
        "first held": sublet(rig, { ...load, holdFirst: true }),
        "share groups": shareGroupsHeld(rig, load.topic, MILLION),
      };
    },
  },
  latency: {
    title: "Produce to handler, 200 a second",
    async contenders(rig) {
      const load = { count: LATENCY.count, latency: true };
      return {
        "share groups": shareGroups(rig, load, [
          [1, 500],
          [6, 500],
        ]),
        Sublet: sublet(rig, load),
        kafkajs: kafkajs(rig, load),
      };
    },
  },
  ...CALL_CASES,
  keys: {
    title: "Key order",
    async contenders(rig) {
      const load = async (keys: number) => ({ topic: await rig.topic(MILLION, { keys }), count: MILLION });
      const ordered = { policy: { ordering: "key" } };
      return {
        unordered: sublet(rig, await load(10_000)),
        "10,000 keys": sublet(rig, await load(10_000), ordered),
        "100,000 keys": sublet(rig, await load(100_000), ordered),
      };
    },
  },
  "release-drain": againstRelease("Drain", 3 * MILLION),
  "release-jobs": againstRelease("10 ms jobs", 100_000, { concurrency: AT_ONCE, jobMs: 10 }),
  "release-keys": againstRelease("Key order, 10,000 keys", 2 * MILLION, {}, 10_000),
  delayed: {
    title: "Drain past delayed messages",
    async contenders(rig) {
      const load = { topic: await rig.topic(MILLION), count: MILLION };
      return {
        "10,000 delayed": sublet(rig, { ...load, delayFirst: 10_000 }),
        "100,000 delayed": sublet(rig, { ...load, delayFirst: 100_000 }),
      };
    },
  },
  ...HOLDING_CASES,
  scale: {
    title: "Scale",
    async contenders(rig) {
      const load = { topic: await rig.topic(MILLION), count: MILLION };
      return {
        base: sublet(rig, load),
        "100 workers": sublet(rig, { ...load, workers: 100 }),
        "1,000 workers": sublet(rig, { ...load, workers: 1000 }),
        "1,000 partitions": sublet(rig, {
          topic: await rig.topic(MILLION, { partitions: 1000 }),
          count: MILLION,
        }),
        "100 queues": sublet(rig, { topic: await rig.topic(10_000), count: 10_000 }, { queues: 100 }),
        forwarded: sublet(rig, load, { forwarded: true }),
      };
    },
  },
  forwarded: {
    title: "Through another replica",
    async contenders(rig) {
      const load = { topic: await rig.topic(5 * MILLION), count: 5 * MILLION };
      return { local: sublet(rig, load), forwarded: sublet(rig, load, { forwarded: true }) };
    },
  },
  dashboard: {
    title: "1,000 partitions, 100,000 open messages",
    async contenders(rig) {
      const load = { topic: await rig.topic(MILLION, { partitions: 1000 }), count: MILLION, delayFirst: 100_000 };
      return { "no dashboard": sublet(rig, load), "dashboard open": sublet(rig, load, { beside: openDashboard }) };
    },
  },
  memory: {
    title: "Memory",
    once: true,
    async contenders(rig) {
      const load = async (count: number) => ({ topic: await rig.topic(count), count, watchHeap: true });
      return { "1,000,000": sublet(rig, await load(MILLION)), "10,000,000": sublet(rig, await load(10 * MILLION)) };
    },
  },
  restart: {
    title: "Three replicas",
    once: true,
    contenders: async (rig) => ({ "rolling restart": restart(rig, "SIGTERM"), crash: restart(rig, "SIGKILL") }),
  },
  idle: { title: "Idle", once: true, contenders: async (rig) => ({ "one queue": idleServer(rig) }) },
  ...LIBRARY_CASES,
};
