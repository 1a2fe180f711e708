import { setTimeout as sleep } from "node:timers/promises";
import { type Backoff, backoffMs } from "../core/policy.js";
import { asLogError } from "../queue/log.js";
import type { Cluster } from "./cluster.js";
import { Code, hasCode } from "./error-codes.js";

/** How long a write keeps trying before its caller is told. */
export const WRITE_PATIENCE_MS = 20_000;
const BACKOFF: Backoff = { initialMs: 10, maxMs: 1000, multiplier: 2 };

/** Repeats a step through faults that pass by themselves. `again` tells it to look up leaders afresh. */
export async function persist<T>(cluster: Cluster, untilMs: number, step: (again: boolean) => Promise<T>): Promise<T> {
  for (let failures = 0; ; ) {
    try {
      return await step(failures++ > 0);
    } catch (error) {
      // A leader can be slower than the metadata to hear of a new topic. A deleted one fails the lookup.
      const passing = asLogError(error).kind === "unreachable" || hasCode(error, Code.UNKNOWN_TOPIC_OR_PARTITION);
      if (!passing || cluster.isClosed || performance.now() >= untilMs) throw error;
      await sleep(backoffMs(BACKOFF, failures, Math.random));
    }
  }
}
