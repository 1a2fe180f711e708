import type { Case } from "./case.js";
import type { Contender } from "./contenders.js";
import { type HoldingLoad, type HoldingOptions, heldKey, holding, lateness, takeover } from "./holding.js";
import type { Rig } from "./rig.js";
import { rowMemory } from "./row-memory.js";

const KEYS = 50;
const DAY_MS = 86_400_000;
const WARM_UP_MESSAGES = 400_000;
const KEY_ORDER = { ordering: "key" };

/** At each of two sizes, a run with nothing left open and one with `load` as it is. */
function atTwoSizes(
  title: string,
  what: string,
  sizes: readonly [number, number],
  load: (rig: Rig, count: number) => Promise<HoldingLoad>,
  policy?: HoldingOptions["policy"],
): Case {
  const label = (count: number, row: string): string => `${count.toLocaleString("en-US")}, ${row}`;
  const [small, large] = sizes;
  return {
    title,
    bases: { [label(large, what)]: [label(large, "none held"), label(small, what)] },
    async contenders(rig) {
      const options = { policy, warmUp: await load(rig, WARM_UP_MESSAGES) };
      const rows: Record<string, Contender> = {};
      for (const count of sizes) {
        const open = await load(rig, count);
        rows[label(count, "none held")] = holding(rig, { topic: open.topic, count }, options);
        rows[label(count, what)] = holding(rig, open, options);
      }
      return rows;
    },
  };
}

async function scattered(rig: Rig, count: number, share: number): Promise<HoldingLoad> {
  return { topic: await rig.topic(count, { partitions: 1 }), count, delayed: Math.round(count * share) };
}

const freed = (load: Awaited<ReturnType<typeof heldKey>>): HoldingLoad => ({
  ...load,
  held: { ...load.held, freed: true },
});

/** The cases in which one partition has many open messages. */
export const HOLDING_CASES: Readonly<Record<string, Case>> = {
  "held-key": atTwoSizes(
    "One partition, one key of 50 held",
    "one held",
    [500_000, 5_000_000],
    (rig, count) => heldKey(rig, count, KEYS),
    KEY_ORDER,
  ),
  scattered: atTwoSizes("One partition, scattered retries", "5% delayed", [400_000, 4_000_000], (rig, count) =>
    scattered(rig, count, 0.05),
  ),
  takeover: {
    title: "Takeover with 10,000 open messages",
    contenders: async (rig) => ({
      "among 100,000": takeover(rig, 100_000, 10_000),
      "among 10,000,000": takeover(rig, 10_000_000, 10_000),
    }),
  },
  "freed-key": {
    title: "A held key is freed",
    async contenders(rig) {
      const mixed = await heldKey(rig, 500_000, KEYS);
      const warmUp = freed(await heldKey(rig, WARM_UP_MESSAGES, KEYS));
      // The key's messages take about 5.5 MB with their payloads, so they cannot all stay.
      const options = { policy: KEY_ORDER, maxBufferBytes: "4MiB", warmUp };
      return {
        "back to back": holding(rig, freed(await heldKey(rig, mixed.held.count, 1)), options),
        "among 50 keys": holding(rig, freed(mixed), options),
      };
    },
  },
  "row-memory": {
    title: "Memory of a waiting message",
    once: true,
    contenders: async () => ({
      unordered: rowMemory(0),
      "each with its own key": rowMemory(Infinity),
      "200,000 keys": rowMemory(200_000),
      "4,000 keys": rowMemory(4000),
      "50 keys": rowMemory(50),
    }),
  },
  scheduled: {
    title: "Drain past 1,000,000 scheduled",
    async contenders(rig) {
      const run = async (due: number, scheduled: number): Promise<Contender> => {
        const [topic, count] = [await rig.kafka.createTopic({ partitions: 1 }), due + scheduled];
        await rig.kafka.fill(topic, count, { bytes: 100, scheduled, dueAtMs: Date.now() + DAY_MS, spreadMs: DAY_MS });
        return holding(rig, { topic, count, scheduled });
      };
      return {
        "4,000,000, none scheduled": await run(4_000_000, 0),
        "4,000,000 among them": await run(4_000_000, 1_000_000),
        "1,000,000, none scheduled": await run(1_000_000, 0),
        "1,000,000 among them": await run(1_000_000, 1_000_000),
      };
    },
    bases: { "1,000,000 among them": ["1,000,000, none scheduled"] },
  },
  lateness: {
    title: "Lateness of 100,000 that fall due over 10 s",
    contenders: async (rig) => ({
      alone: lateness(rig, 100_000, 100_000),
      "scattered among 1,000,000": lateness(rig, 1_000_000, 100_000),
    }),
  },
  million: {
    title: "One partition, 1,000,000 delayed",
    once: true,
    contenders: async (rig) => ({ "half of 2,000,000": holding(rig, await scattered(rig, 2_000_000, 0.5)) }),
  },
};
