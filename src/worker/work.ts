import type { BatchHandler } from "./batch-call.js";
import { BatchRunner } from "./batch-runner.js";
import type { Decoded, Decoder } from "./decode.js";
import { type Handler, JobRunner } from "./job-runner.js";
import {
  type BatchWorkerOptions,
  checkHandler,
  resolveBatchOptions,
  resolveOptions,
  type WorkerOptions,
} from "./options.js";
import { Worker } from "./worker.js";

/** Starts a worker. It runs until `stop`, or until an error that retrying cannot cure. */
export function work<const D extends Decoder = "bytes">(
  options: WorkerOptions<D>,
  handler: Handler<Decoded<D>>,
): Worker {
  const settings = resolveOptions(options);
  checkHandler(handler);
  return new Worker(settings, (listener) => new JobRunner(settings, handler as Handler<unknown>, listener));
}

/**
 * The same for a handler that takes many jobs at once. Returning acks them. If it throws, it is called again with each
 * half of them, until those that fail are alone. Only those are retried. A verdict on one job overrides all that for it.
 */
export function workBatch<const D extends Decoder = "bytes">(
  options: BatchWorkerOptions<D>,
  handler: BatchHandler<Decoded<D>>,
): Worker {
  const settings = resolveBatchOptions(options);
  checkHandler(handler);
  return new Worker(settings, (listener) => new BatchRunner(settings, handler as BatchHandler<unknown>, listener));
}
