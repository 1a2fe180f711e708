import { expect, test } from "vitest";
import { readRecent } from "../../src/cli/filter/recent-messages.js";
import { loadConfig } from "../../src/config/load.js";
import { LogError } from "../../src/log/log-error.js";

test("a partition whose read fails after it has filled its count is not read again", async () => {
  const config = loadConfig({ flags: { brokers: "a", topic: "t" }, variables: {} });
  // Both partitions end at offset 20. The first has no message above 17, and the second has none at all.
  let failures = 0;
  const log = {
    describeTopics: async () => new Map([["t", { partitionCount: 2 }]]),
    findOffsets: async (_: unknown, end: string) => (end === "earliest" ? [0, 0] : [20, 20]),
    openReader: () => ({
      close() {},
      async read({ partition, offset }: { partition: number; offset: number }) {
        if (partition === 0 && offset === 17 && failures++ === 0) throw new LogError("denied", "no more");
        const messages = partition === 0 && offset < 18 ? [{ offset }] : [];
        return { pieces: [{ messages, nextOffset: offset + 1 }] };
      },
    }),
  };
  const wanted = { config, queue: config.queues[0], limit: 4, timeoutMs: 60_000 };
  const { trials, problems } = await readRecent(log as never, wanted, (_, where) => ({ where }) as never);
  expect(problems).toHaveLength(1);
  expect(trials.map(({ where }) => where)).toMatchObject([{ offset: 16 }, { offset: 15 }]);
});
