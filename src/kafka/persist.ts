import { type Backoff, backoffMs } from "../core/policy.js";
import { asLogError } from "../log/log-error.js";
import type { Cluster } from "./cluster.js";
import { Code, hasCode } from "./error-codes.js";

/** How long a write keeps trying through faults before its caller is told. */
const WRITE_PATIENCE_MS = 20_000;
/** And how long in all, with the waits that a quota asks for. */
const MAX_WRITE_MS = 75_000;
const BACKOFF: Backoff = { initialMs: 10, maxMs: 1000, multiplier: 2 };

/** How long one write may go on. Time that a quota takes is no fault, and counts only towards `giveUpAtMs`. */
export class Patience {
  private readonly untilMs: number;

  constructor(
    private readonly cluster: Cluster,
    forMs = WRITE_PATIENCE_MS,
    readonly giveUpAtMs = performance.now() + MAX_WRITE_MS,
  ) {
    this.untilMs = this.unthrottledMs + forMs;
  }

  endingBy(atMs: number): Patience {
    return new Patience(this.cluster, this.untilMs - this.unthrottledMs, Math.min(this.giveUpAtMs, atMs));
  }

  get isOver(): boolean {
    return this.cluster.isClosed || this.unthrottledMs >= this.untilMs || performance.now() >= this.giveUpAtMs;
  }

  private get unthrottledMs(): number {
    return performance.now() - this.cluster.throttles.totalMs("produce");
  }
}

/** Repeats a step through faults that pass by themselves. `again` tells it to look up leaders afresh. */
export async function persist<T>(patience: Patience, step: (again: boolean) => Promise<T>): Promise<T> {
  for (let failures = 0; ; ) {
    try {
      return await step(failures++ > 0);
    } catch (error) {
      // A leader can be slower than the metadata to hear of a new topic. A deleted one fails the lookup.
      const passing = asLogError(error).kind === "unreachable" || hasCode(error, Code.UNKNOWN_TOPIC_OR_PARTITION);
      if (!passing || patience.isOver) throw error;
      await backOff(failures);
    }
  }
}

export function backOff(failures: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, backoffMs(BACKOFF, failures, Math.random)));
}
