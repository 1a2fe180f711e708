import { Bench } from "../test/support/core-bench.js";
import { range, seeded } from "../test/support/until.js";

// Prints what V8 really holds for each waiting message, with the core alone. The argument is the number of keys, or 0
// for no order. Every other offset finishes, which costs the most. Of the others, the first of each key is nacked for
// an hour, with an error of its own.

const WAITING = 500_000;
const STEP = 1000;

function usedBytes(): number {
  // Buffers are freed a round later than their objects.
  for (const _ of range(3)) (globalThis.gc as () => void)();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const keys = Number(process.argv[2]);
const random = seeded(1);
const before = usedBytes();
const bench = new Bench({ ordering: keys === 0 ? "none" : "key" });
const stream = bench.connect({ maxMessages: STEP });
const keyOf = (offset: number): string =>
  offset % 2 === 0 || keys === Infinity ? `own-${offset}` : `shared-${Math.floor(random() * keys)}`;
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
console.log(bytes / WAITING);
