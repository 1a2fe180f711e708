import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Bench } from "../test/support/core-bench.js";
import { range, seeded } from "../test/support/until.js";
import type { Contender } from "./contenders.js";

const WAITING = 500_000;
const STEP = 1000;

function usedBytes(): number {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc") as () => void;
  // Buffers are freed a round later than their objects.
  for (const _ of range(3)) collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/**
 * What V8 really holds for each waiting message, with the core alone. Every other offset finishes, which costs the
 * most. Of the others, the first of each key is nacked for an hour, with an error of its own.
 */
export function rowMemory(keys: number | undefined): Contender {
  return async () => {
    const random = seeded(1);
    const before = usedBytes();
    const bench = new Bench({ ordering: keys === undefined ? "none" : "key" });
    const stream = bench.connect({ maxMessages: STEP });
    const keyOf = (offset: number): string =>
      offset % 2 === 0 || keys === Infinity ? `own-${offset}` : `shared-${Math.floor(random() * (keys ?? 1))}`;
    bench.ledger.liftLimit();
    for (let from = 0; from < 2 * WAITING; from += STEP) {
      bench.arrive(range(STEP, from).map((offset) => ({ offset, key: keyOf(offset) })));
      for (const { id, message } of bench.leases(stream)) {
        if (message.offset % 2 === 0) bench.ack(id);
        else bench.nack(id, { action: "retry", error: `order ${message.offset} failed`, delayMs: 3_600_000 });
      }
      bench.ledger.payloads.shrinkWaiting(0);
    }
    const bytes = usedBytes() - before;
    const { delayed, parked } = bench.ledger.counts;
    if (delayed + parked !== WAITING) throw new Error(`${delayed + parked} messages wait, not ${WAITING}`);
    return { bytesEach: bytes / WAITING };
  };
}
