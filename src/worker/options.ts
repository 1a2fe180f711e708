import { hostname } from "node:os";
import type { ConnectionOptions } from "../wire/connection.js";
import type { Decoder } from "./decode.js";

export interface WorkerOptions<D extends Decoder = "bytes"> extends ConnectionOptions {
  readonly queue: string;
  /** Handlers at once. Default 10, at most 50,000. */
  readonly concurrency?: number | undefined;
  /** Leases held beyond `concurrency`, so that the next job is at hand. Default a quarter of it, rounded down. */
  readonly prefetch?: number | undefined;
  /** Default "bytes". A message that does not decode is rejected, with the reason. */
  readonly decode?: D | undefined;
  /** The longest that a handler may run. Default: until the queue's `maxLease`. */
  readonly timeoutMs?: number | undefined;
  /** The length of each lease and extension, and so how long a dead worker's jobs wait. Default: the queue's. */
  readonly leaseMs?: number | undefined;
  /** Bytes of messages held at once. Default 16 MiB. */
  readonly maxBytes?: number | undefined;
  /** Keep sending each ack until Kafka has stored it. Default false. */
  readonly waitForCommit?: boolean | undefined;
  /** A label for operators. Default HOST-PID. */
  readonly workerId?: string | undefined;
  /** Connect again when the server has said nothing for this long. It speaks every 5 s. Default 15,000. */
  readonly silenceMs?: number | undefined;
}

export interface BatchWorkerOptions<D extends Decoder = "bytes"> extends WorkerOptions<D> {
  /** The most jobs in one call of the handler. Default 100. */
  readonly batchSize?: number | undefined;
  /** How long a free handler waits for its batch to fill, up to a quarter of the lease. Default 50. */
  readonly maxWaitMs?: number | undefined;
  /** Batches at once. Default 1. Together they can have at most 50,000 jobs. */
  readonly concurrency?: number | undefined;
  /** Leases held beyond those batches. Default `batchSize`. */
  readonly prefetch?: number | undefined;
}

export interface Settings extends WorkerOptions<Decoder> {
  readonly concurrency: number;
  /** Leases held at once. */
  readonly maxMessages: number;
  readonly decode: Decoder;
  readonly timeoutMs: number;
  readonly workerId: string;
  readonly silenceMs: number;
}

export interface BatchSettings extends Settings {
  readonly batchSize: number;
  readonly maxWaitMs: number;
}

const MAX_CONCURRENCY = 50_000;

function whole(name: string, value: number, min: number, max: number): number {
  if (!Number.isInteger(value) || value < min || value > max)
    throw new RangeError(`${name} must be a whole number from ${min} to ${max}, not ${value}`);
  return value;
}

export function resolveOptions(options: WorkerOptions<Decoder>): Settings {
  const { queue, decode = "bytes", timeoutMs, leaseMs, maxBytes } = options;
  if (typeof queue !== "string" || queue === "") throw new TypeError("queue is required");
  if (typeof decode === "string" ? !["bytes", "text", "json"].includes(decode) : !("~standard" in decode)) {
    throw new TypeError('decode must be "bytes", "text", "json" or a Standard Schema');
  }
  if (leaseMs !== undefined) whole("leaseMs", leaseMs, 100, 2 ** 31 - 1);
  if (maxBytes !== undefined) whole("maxBytes", maxBytes, 1, 2 ** 30);
  const concurrency = whole("concurrency", options.concurrency ?? 10, 1, MAX_CONCURRENCY);
  return {
    ...options,
    concurrency,
    decode,
    maxMessages: concurrency + whole("prefetch", options.prefetch ?? concurrency >> 2, 0, MAX_CONCURRENCY),
    timeoutMs: timeoutMs === undefined ? Infinity : whole("timeoutMs", timeoutMs, 1, Number.MAX_SAFE_INTEGER),
    workerId: options.workerId ?? `${hostname()}-${process.pid}`,
    silenceMs: whole("silenceMs", options.silenceMs ?? 15_000, 5000, 2 ** 31 - 1),
  };
}

export function resolveBatchOptions(options: BatchWorkerOptions<Decoder>): BatchSettings {
  const batchSize = whole("batchSize", options.batchSize ?? 100, 1, MAX_CONCURRENCY);
  const { concurrency = 1, prefetch = batchSize } = options;
  const settings = resolveOptions({ ...options, concurrency, prefetch });
  const running = whole("batchSize times concurrency", batchSize * settings.concurrency, 1, MAX_CONCURRENCY);
  const maxWaitMs = whole("maxWaitMs", options.maxWaitMs ?? 50, 0, 2 ** 31 - 1);
  return { ...settings, batchSize, maxWaitMs, maxMessages: running + prefetch };
}
