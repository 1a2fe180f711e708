import type { RawLease } from "../wire/raw-lease.js";
import type { RunLease } from "../wire/run-lease.js";
import { createGuardedController } from "./guarded-signal.js";
import type { BatchJob, Verdict } from "./job.js";
import { JobView } from "./job-view.js";

/** A lease, with the worker's own notes on it. A handler sees only its `view`. */
export class HeldJob {
  stage: "waiting" | "running" | "ended" = "waiting";
  verdict: Verdict | undefined = undefined;
  /** Why the signal was aborted. */
  interruption: { readonly kind: "lost" | "timeout"; readonly error: Error; readonly atMs: number } | undefined =
    undefined;
  /** Kept by `HeldJobs`. */
  heldIndex = -1;
  /** When it came to its stage. A running job has this only if it can run out of time. */
  sinceMs: number;
  /** When to extend the lease next, which leaves time for two more tries. Infinity when there will be none. */
  renewAtMs: number;
  /** By this worker's reckoning. */
  expiresAtMs: number;
  private standIn: HeldJob | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private made: BatchJob | undefined = undefined;

  /** `unreadMs` is how long the lease may have lain unread. */
  constructor(
    readonly lease: RawLease | RunLease,
    nowMs: number,
    unreadMs = 0,
  ) {
    const { durationMs } = lease;
    // Whole, so that they take no memory of their own.
    this.sinceMs = Math.floor(nowMs);
    this.renewAtMs = Math.floor(nowMs - unreadMs + durationMs / 3);
    this.expiresAtMs = this.sinceMs + durationMs;
  }

  /** Made on demand: a controller costs more than all the rest of a quick job. */
  get signal(): AbortSignal {
    this.controller ??= createGuardedController();
    if (this.interruption !== undefined) this.controller.abort(this.interruption.error);
    return this.controller.signal;
  }

  get isLost(): boolean {
    return this.interruption?.kind === "lost";
  }

  /** Whether the handler could have seen the signal, and so could have returned with its work undone. */
  get mayHaveCutShort(): boolean {
    return this.interruption !== undefined && this.controller !== undefined;
  }

  /** The notes of the handler's latest call. */
  get shown(): HeldJob {
    return this.standIn ?? this;
  }

  /** What the handler's latest call was given. Until its value has been decoded, it has the bytes. */
  get view(): BatchJob {
    return this.shown.made ?? this.show(this.lease.value);
  }

  show(value: unknown): BatchJob {
    const { shown } = this;
    shown.made = new JobView(shown, value);
    return shown.made;
  }

  /** For a call of its own under the same lease. No earlier call can reach its verdict, its value or its signal. */
  makeStandIn(): void {
    this.standIn = new HeldJob(this.lease, 0);
  }

  interrupt(kind: "lost" | "timeout", why: string, atMs: number): void {
    this.interruption ??= { kind, error: new Error(why), atMs };
    this.controller?.abort(this.interruption.error);
    this.standIn?.interrupt(kind, why, atMs);
  }
}
