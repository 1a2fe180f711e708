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
  /** Once the handler ends, try again after `delayMs` (default: the queue's backoff). The first verdict wins. */
  retry(options?: { readonly delayMs?: number; readonly reason?: string }): void;
  /** Once the handler ends, dead-letter the message. */
  reject(reason: string): void;
  /**
   * Once the handler ends, give the message back with no attempt used, because this host cannot run any job.
   * It is ready again at once, so call `worker.pause()` too.
   */
  release(): void;
}

/** A job among others in one call of a handler. */
export interface BatchJob<Value = unknown> extends Job<Value> {
  /** Once the handler ends, ack the message even if the handler throws. */
  ack(): void;
}

export type Verdict =
  | { readonly verb: "ack" }
  | { readonly verb: "release" }
  | { readonly verb: "retry"; readonly reason: string; readonly delayMs?: number | undefined }
  | { readonly verb: "reject"; readonly reason: string };
