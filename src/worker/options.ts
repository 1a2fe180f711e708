import { hostname } from "node:os";
import { types } from "node:util";
import { type ConnectionOptions, DEFAULT_SILENCE_MS } from "../wire/connection.js";
import { checkOptions, namesOf, whole } from "./connect.js";
import type { Decoder } from "./decode.js";
import { kindOf, meantBy, quote } from "./slips.js";
import { warnOnce } from "./warnings.js";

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
  /** 1 for `work`. */
  readonly batchSize: number;
  readonly maxWaitMs: number;
  /** Leases held at once. */
  readonly maxMessages: number;
  /** Those of them that the server is told cannot start at once. A batch's are its next batch, which must fill. */
  readonly declaredPrefetch: number;
  /** How long a lease may wait for a place before the worker stops prefetching. A third of the lease is the most. */
  readonly prefetchWaitMs: number;
  readonly decode: Decoder;
  readonly timeoutMs: number;
  readonly waitForCommit: boolean;
  readonly workerId: string;
  readonly silenceMs: number;
}

const WORKER_OPTIONS = [
  ...["queue", "concurrency", "prefetch", "decode", "timeoutMs"],
  ...["leaseMs", "maxBytes", "waitForCommit", "workerId"],
];
export const BATCH_OPTIONS = [...WORKER_OPTIONS, "batchSize", "maxWaitMs"];
const MAX_CONCURRENCY = 50_000;
/** Jobs that take this long gain nothing from a prefetch that nobody asked for. */
const DEFAULT_PREFETCH_WAIT_MS = 1000;

export function checkHandler(handler: unknown): void {
  if (typeof handler !== "function") throw new TypeError(`the handler must be a function, not ${kindOf(handler)}`);
  if (types.isGeneratorFunction(handler))
    throw new TypeError("the handler must not be a generator: its jobs would be acked, and never run");
}

export function resolveOptions(options: WorkerOptions<Decoder>): Settings {
  checkOptions("work", options, WORKER_OPTIONS, 'work({ queue: "orders" }, handler)');
  const concurrency = whole("concurrency", options.concurrency ?? 10, 1, MAX_CONCURRENCY);
  const prefetch = whole("prefetch", options.prefetch ?? concurrency >> 2, 0, MAX_CONCURRENCY);
  return {
    ...resolveCommon(options),
    concurrency,
    batchSize: 1,
    maxWaitMs: 0,
    maxMessages: concurrency + prefetch,
    declaredPrefetch: prefetch,
    prefetchWaitMs: options.prefetch === undefined ? DEFAULT_PREFETCH_WAIT_MS : Infinity,
  };
}

export function resolveBatchOptions(options: BatchWorkerOptions<Decoder>): Settings {
  checkOptions("workBatch", options, BATCH_OPTIONS, 'workBatch({ queue: "orders" }, handler)');
  const batchSize = whole("batchSize", options.batchSize ?? 100, 1, MAX_CONCURRENCY);
  const concurrency = whole("concurrency", options.concurrency ?? 1, 1, MAX_CONCURRENCY);
  const running = whole("batchSize times concurrency", batchSize * concurrency, 1, MAX_CONCURRENCY);
  return {
    ...resolveCommon(options),
    concurrency,
    batchSize,
    maxWaitMs: whole("maxWaitMs", options.maxWaitMs ?? 50, 0, 2 ** 31 - 1),
    maxMessages: running + whole("prefetch", options.prefetch ?? batchSize, 0, MAX_CONCURRENCY),
    declaredPrefetch: 0,
    prefetchWaitMs: Infinity,
  };
}

function resolveCommon(options: WorkerOptions<Decoder>) {
  const { queue, decode = "bytes", timeoutMs, leaseMs, maxBytes, waitForCommit, workerId } = options;
  if (queue === undefined || queue === "") {
    // A warning would come too late to be seen.
    const slip = Object.keys(options).find((name) => name !== "queue" && meantBy(name, namesOf(["queue"])) === "queue");
    throw new TypeError(`queue is required${slip === undefined ? "" : `, and ${quote(slip)} is not an option`}`);
  }
  if (typeof queue !== "string") throw new TypeError(`queue is ${kindOf(queue)}, not a name`);
  if (typeof decode === "string" ? !["bytes", "text", "json"].includes(decode) : !("~standard" in Object(decode))) {
    throw new TypeError('decode must be "bytes", "text", "json" or a Standard Schema');
  }
  if (leaseMs !== undefined) whole("leaseMs", leaseMs, 100, 2 ** 31 - 1);
  if (maxBytes !== undefined) whole("maxBytes", maxBytes, 1, 2 ** 30);
  if (typeof waitForCommit === "string")
    warnOnce(`waitForCommit is a string, not true or false, and counts as ${Boolean(waitForCommit)}`);
  return {
    ...options,
    decode,
    timeoutMs: timeoutMs === undefined ? Infinity : whole("timeoutMs", timeoutMs, 1, Number.MAX_SAFE_INTEGER),
    waitForCommit: Boolean(waitForCommit),
    workerId: String(workerId ?? `${hostname()}-${process.pid}`),
    silenceMs: options.silenceMs ?? DEFAULT_SILENCE_MS,
  };
}
