import { types } from "node:util";
import { create, toBinary } from "@bufbuild/protobuf";
import { PullResponseSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { readResponse } from "../wire/raw-lease.js";
import type { BatchHandler } from "./batch-call.js";
import { BatchRunner } from "./batch-runner.js";
import type { Decoded, Decoder } from "./decode.js";
import { HeldJob } from "./held-job.js";
import type { Verdict } from "./job.js";
import { type Handler, JobRunner } from "./job-runner.js";
import { checkHandler, resolveBatchOptions, type Settings } from "./options.js";
import { toPublishRequest } from "./publish-request.js";
import type { OutgoingMessage } from "./publisher.js";
import type { JobListener, Runner } from "./runner.js";
import { kindOf, warnOfStrays } from "./slips.js";

// sublet-broker/testing: runs a handler through the worker's own code, with no server.

export interface TestMessage extends Pick<OutgoingMessage, "key" | "headers" | "partition" | "timestampMs"> {
  /** Text, bytes or null, as it would be published. Anything else stands for its JSON. */
  readonly value: unknown;
  /** Default "test". */
  readonly topic?: string | undefined;
  /** Default: its place among the messages. */
  readonly offset?: bigint | number | undefined;
  /** Default 1. */
  readonly attempt?: number | undefined;
}

export interface TestOptions<D extends Decoder = Decoder> {
  /** As for a worker. */
  readonly decode?: D | undefined;
  readonly timeoutMs?: number | undefined;
  /** Aborting it loses the lease. */
  readonly signal?: AbortSignal | undefined;
}

/** What a worker would tell the server. `error` is there if the job failed, and is what was thrown. */
export type Outcome = Verdict & { readonly error?: unknown };

const MESSAGE_FIELDS = ["value", "key", "headers", "topic", "partition", "offset", "timestampMs", "attempt"];
const LEASE_MS = 30_000;
const TICK_MS = 5;

/** Runs a handler of `work` on one message. */
export async function testHandler<const D extends Decoder = "bytes", Value = Decoded<D>>(
  handler: Handler<Value>,
  message: TestMessage,
  options: TestOptions<D> = {},
): Promise<Outcome> {
  checkHandler(handler);
  const [outcome] = await run([message], options, (settings, listener) => {
    return new JobRunner(settings, handler as Handler<unknown>, listener);
  });
  return outcome as Outcome;
}

/** Runs a handler of `workBatch` on one batch, which is tried in halves if it fails. Gives an outcome for each message. */
export async function testBatchHandler<const D extends Decoder = "bytes", Value = Decoded<D>>(
  handler: BatchHandler<Value>,
  messages: readonly TestMessage[],
  options: TestOptions<D> = {},
): Promise<Outcome[]> {
  checkHandler(handler);
  if (!Array.isArray(messages)) throw new TypeError(`messages is ${kindOf(messages)}, not an array`);
  if (messages.length === 0) return [];
  return run(messages, options, (settings, listener) => {
    return new BatchRunner(settings, handler as BatchHandler<unknown>, listener);
  });
}

function toJob(message: TestMessage, index: number): HeldJob {
  if (typeof message !== "object" || message === null || !("value" in message))
    throw new TypeError(`the message is ${kindOf(message)} with no value. Write { value: "text" } or { value: data }`);
  warnOfStrays("a test message", message, { known: MESSAGE_FIELDS });
  const { value, key, headers, partition = 0, timestampMs = Date.now() } = message;
  const { topic = "test", offset = index, attempt = 1 } = message;
  const isRaw = typeof value === "string" || value === null || types.isUint8Array(value);
  const outgoing = { key, headers, partition, timestampMs, value: isRaw ? value : JSON.stringify(value) };
  const { $typeName, ...content } = toPublishRequest(topic, outgoing, undefined).messages[0] ?? {};
  const lease = { ...content, id: `test:${index}`, topic, offset: BigInt(offset), attempt, durationMs: LEASE_MS };
  const bytes = toBinary(PullResponseSchema, create(PullResponseSchema, { leases: [lease] }));
  const [raw] = readResponse(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)).leases;
  return new HeldJob(raw as HeldJob["lease"], performance.now());
}

function run(
  messages: readonly TestMessage[],
  options: TestOptions,
  createRunner: (settings: Settings, listener: JobListener) => Runner,
): Promise<Outcome[]> {
  warnOfStrays("a test", options, { known: ["decode", "timeoutMs", "signal"] });
  const { decode, timeoutMs, signal } = options;
  const settings = resolveBatchOptions({ queue: "test", decode, timeoutMs, batchSize: messages.length });
  const jobs = messages.map(toJob);
  const errors = new Map<HeldJob, { error: unknown }>();
  const verdicts = new Map<HeldJob, Verdict>();
  return new Promise((resolve) => {
    const running = (): HeldJob[] => jobs.filter(({ stage }) => stage === "running");
    const lose = (): void => {
      for (const job of running()) job.interrupt("lost", "the lease was lost: the test aborted it", performance.now());
    };
    const tick = (): void => {
      for (const job of running()) runner.checkTime(job, performance.now());
    };
    const timer = timeoutMs === undefined ? undefined : setInterval(tick, TICK_MS);
    const ignore = (): void => undefined;
    const runner = createRunner(settings, {
      split: ignore,
      sliceEnded: ignore,
      resumed: ignore,
      failed: (job, error) => errors.set(job, { error }),
      ended(job, verdict) {
        if (verdicts.set(job, verdict).size < jobs.length) return;
        clearInterval(timer);
        signal?.removeEventListener("abort", lose);
        // A batch tells of its error after its verdicts. Fake timers leave promises alone.
        void Promise.resolve().then(() =>
          resolve(jobs.map((each) => ({ ...(verdicts.get(each) as Verdict), ...errors.get(each) }))),
        );
      },
    });
    signal?.addEventListener("abort", lose);
    for (const job of jobs) runner.add(job);
    runner.fill();
    if (signal?.aborted) lose();
  });
}
