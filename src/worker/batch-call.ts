import { createGuardedController } from "./guarded-signal.js";
import type { HeldJob } from "./held-job.js";
import type { BatchJob } from "./job.js";
import { timeIsUp, WIND_DOWN_MS } from "./runner.js";

export interface Batch {
  /** Aborts when the handler's time is up. */
  readonly signal: AbortSignal;
}

export type BatchHandler<Value> = (jobs: BatchJob<Value>[], batch: Batch) => unknown;

/** Undefined if the handler returned in time. */
export type Failure = { readonly error: unknown } | undefined;

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** A class, because V8 keeps a literal's getter, and so the jobs that it can see, until a full collection. */
class LazyBatch implements Batch {
  #made: AbortController | undefined = undefined;

  static controllerOf(batch: LazyBatch): AbortController {
    batch.#made ??= createGuardedController();
    return batch.#made;
  }

  get signal(): AbortSignal {
    return LazyBatch.controllerOf(this).signal;
  }
}

/** One call of a batch handler. It gives a promise only if the handler does. */
export function callBatch(
  handler: BatchHandler<unknown>,
  jobs: readonly HeldJob[],
  timeoutMs: number,
): Failure | Promise<Failure> {
  const batch = new LazyBatch();
  let outcome: unknown;
  try {
    outcome = handler(
      jobs.map(({ view }) => view),
      batch,
    );
  } catch (error) {
    return { error };
  }
  if (outcome === undefined) return undefined;
  return new Promise((resolve) => {
    let late: (() => Failure) | undefined;
    const end = (failure: Failure): void => {
      clearTimeout(timer);
      resolve(late === undefined ? failure : late());
    };
    const interrupt = (): void => {
      const error = new Error(timeIsUp(timeoutMs));
      // What the handler says from now on may be about work that it has cut short.
      const undecided = jobs.filter(({ verdict }) => verdict === undefined);
      late = () => {
        for (const job of undecided) job.verdict = undefined;
        return { error };
      };
      timer = setTimeout(() => end(undefined), WIND_DOWN_MS);
      for (const job of jobs) job.interrupt("timeout", error.message, performance.now());
      LazyBatch.controllerOf(batch).abort(error);
    };
    let timer = timeoutMs > MAX_TIMER_MS ? undefined : setTimeout(interrupt, timeoutMs);
    new Promise((settle) => settle(outcome)).then(
      () => end(undefined),
      (error: unknown) => end({ error }),
    );
  });
}
