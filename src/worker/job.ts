import type { RawLease } from "../wire/raw-lease.js";
import type { RunLease } from "../wire/run-lease.js";

export interface JobHeader {
  readonly key: string;
  readonly value: Uint8Array | null;
}

/** One message, as a handler sees it. Returning acks it and throwing retries it, unless the handler has said otherwise. */
export interface Job<Value = unknown> {
  readonly value: Value;
  readonly key: Uint8Array | null;
  /** The key as UTF-8 text. */
  readonly keyText: string | null;
  readonly headers: readonly JobHeader[];
  readonly topic: string;
  readonly partition: number;
  readonly offset: bigint;
  readonly timestampMs: number;
  /** From 1. */
  readonly attempt: number;
  /** Aborts when the lease is lost or the handler's time is up. */
  readonly signal: AbortSignal;
  /** Once the handler ends, try again after `delayMs` (default: the queue's backoff). The first of `retry` and `reject` wins. */
  retry(options?: { readonly delayMs?: number; readonly reason?: string }): void;
  /** Once the handler ends, dead-letter the message. */
  reject(reason: string): void;
}

/** A job among others in one call of a handler. The first of `ack`, `retry` and `reject` wins. */
export interface BatchJob<Value = unknown> extends Job<Value> {
  /** Once the handler ends, ack the message even if the handler throws. */
  ack(): void;
}

export type Verdict =
  | { readonly verb: "ack" }
  | { readonly verb: "release" }
  | { readonly verb: "retry"; readonly reason: string; readonly delayMs?: number | undefined }
  | { readonly verb: "reject"; readonly reason: string };

const MAX_DELAY_MS = 30 * 24 * 3_600_000;
const text = new TextDecoder("utf-8", { ignoreBOM: true });

/** A job with the worker's own notes on it. */
export class HeldJob implements BatchJob {
  value: unknown = undefined;
  stage: "waiting" | "running" | "ended" = "waiting";
  verdict: Verdict | undefined = undefined;
  /** Why the signal was aborted. */
  interruption: { readonly kind: "lost" | "timeout"; readonly error: Error; readonly atMs: number } | undefined =
    undefined;
  /** Kept by `HeldJobs`. */
  heldIndex = -1;
  startedAtMs = 0;
  /** When to extend the lease next. Infinity while an extension is out, or when there will be none. */
  renewAtMs = 0;
  /** By this worker's reckoning. */
  expiresAtMs = 0;
  private standIn: HeldJob | undefined = undefined;
  private controller: AbortController | undefined = undefined;

  constructor(
    readonly lease: RawLease | RunLease,
    nowMs: number,
  ) {
    this.renewed(nowMs);
  }

  get key(): Uint8Array | null {
    return this.lease.whole.key ?? null;
  }

  get keyText(): string | null {
    return this.key && text.decode(this.key);
  }

  get headers(): JobHeader[] {
    return this.lease.whole.headers.map(({ key, value }) => ({ key, value: value ?? null }));
  }

  get topic(): string {
    return this.lease.whole.topic;
  }

  get partition(): number {
    return this.lease.whole.partition;
  }

  get offset(): bigint {
    return this.lease.whole.offset;
  }

  get timestampMs(): number {
    return Number(this.lease.whole.timestampMs);
  }

  get attempt(): number {
    return this.lease.whole.attempt;
  }

  /** Made on demand: a controller costs more than all the rest of a quick job. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.interruption !== undefined) this.controller.abort(this.interruption.error);
    return this.controller.signal;
  }

  /** Whether the handler could have seen the signal, and so could have returned with its work undone. */
  get mayHaveCutShort(): boolean {
    return this.interruption !== undefined && this.controller !== undefined;
  }

  // Getters, so that a handler can destructure them.
  get ack(): BatchJob["ack"] {
    return () => {
      this.verdict ??= { verb: "ack" };
    };
  }

  get retry(): Job["retry"] {
    return ({ delayMs, reason = "the handler asked for a retry" } = {}) => {
      if (delayMs !== undefined && !(delayMs >= 0 && delayMs <= MAX_DELAY_MS))
        throw new RangeError(`delayMs must be from 0 to 30 days, not ${delayMs}`);
      this.verdict ??= { verb: "retry", reason: String(reason), delayMs };
    };
  }

  get reject(): Job["reject"] {
    return (reason) => {
      this.verdict ??= { verb: "reject", reason: String(reason) };
    };
  }

  /** The lease lasts its whole duration from `fromMs`. Renewing after a third leaves time for two more tries. */
  renewed(fromMs: number): void {
    const { durationMs } = this.lease;
    this.renewAtMs = fromMs + durationMs / 3;
    this.expiresAtMs = fromMs + durationMs;
  }

  /** The job as the handler's latest call has it. */
  get shown(): HeldJob {
    return this.standIn ?? this;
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
