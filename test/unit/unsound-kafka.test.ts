import { afterEach, expect, test, vi } from "vitest";
import { MemoryPartition } from "../../src/memory/memory-partition.js";
import { Committer } from "../../src/queue/ownership/committer.js";
import { KnownCommits } from "../../src/queue/ownership/known-commits.js";
import { TopicWatch, type WatchedTopic } from "../../src/queue/ownership/topic-watch.js";
import { UnsoundWorld } from "../simulation/unsound-world.js";
import { range } from "../support/until.js";

const SEEDS = Number(process.env.SIM_SEEDS ?? 150);

async function firstFailure(run: (seed: number) => Promise<string[]>) {
  for (const seed of range(SEEDS, Number(process.env.SIM_FROM ?? 0))) {
    const [violation] = await run(seed).catch((error) => [String(error.stack)]);
    if (violation !== undefined) return `seed ${seed}: ${violation}`;
  }
  return undefined;
}

afterEach(() => void vi.restoreAllMocks());

// Each is run again with its defence taken out, to show that it can fail.
test.each([
  {
    name: "messages at offsets that an unclean election reuses are delivered",
    run: (seed: number) => new UnsoundWorld(seed).cutLogs(),
    plant: () => vi.spyOn(MemoryPartition.prototype, "hasElectedSince").mockReturnValue(false),
    broken: /never finished/,
  },
  {
    name: "commits that vanish under running servers make them skip nothing",
    run: (seed: number) => new UnsoundWorld(seed, { startFrom: "latest" }).loseCommits(),
    plant: () => {
      vi.spyOn(KnownCommits.prototype, "note").mockReturnValue();
      const topics = Object.getOwnPropertyDescriptor(TopicWatch.prototype, "topics")?.get as () => Map<
        string,
        WatchedTopic
      >;
      vi.spyOn(TopicWatch.prototype, "topics", "get").mockImplementation(function (this: TopicWatch) {
        return new Map(
          [...topics.call(this)].map(([name, topic]) => [
            name,
            { ...topic, endsAtStart: new Map(range(topic.partitionCount).map((partition) => [partition, Infinity])) },
          ]),
        );
      });
    },
    broken: /never finished/,
  },
  {
    name: "a pause outlasts the loss of the control topic's ACLs",
    run: (seed: number) => new UnsoundWorld(seed).hidePause(),
    plant: () => vi.spyOn(Committer.prototype, "recordControlUse").mockResolvedValue(true),
    broken: /during a pause/,
  },
])("$name", async ({ run, plant, broken }) => {
  expect(await firstFailure(run)).toBeUndefined();
  plant();
  expect(await firstFailure(run)).toMatch(broken);
});
