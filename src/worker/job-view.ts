import { isUtf8 } from "node:buffer";
import { type InspectOptions, inspect, types } from "node:util";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import type { BatchJob, Job, JobHeader, Verdict } from "./job.js";
import { reasonOf } from "./reason.js";
import { kindOf, type Names, numberOrKindOf, warnOfStrays } from "./slips.js";
import { warnOnce } from "./warnings.js";

/** What a view needs of the worker's notes. */
interface Notes {
  readonly lease: { readonly whole: Omit<Lease, "id"> };
  readonly signal: AbortSignal;
  verdict: Verdict | undefined;
}

/** Not even a deep freeze finds the notes in here. A private field of the view itself would break a Proxy of it. */
class Envelope {
  readonly #notes: Notes;

  constructor(notes: Notes) {
    this.#notes = notes;
  }

  get notes(): Notes {
    return this.#notes;
  }
}

const ENVELOPE = Symbol("sublet");
const MAX_DELAY_MS = 30 * 24 * 3_600_000;
const RETRY_OPTIONS: Names = {
  known: ["delayMs", "reason"],
  others: new Map([
    ["after", "delayMs"],
    ["retryafter", "delayMs"],
    ["delayseconds", "delayMs"],
    ["error", "reason"],
    ["message", "reason"],
  ]),
};
const text = new TextDecoder("utf-8", { ignoreBOM: true });

/** A job as a handler has it. The handler may freeze it or write to it, and the worker never notices. */
export class JobView implements BatchJob {
  private readonly [ENVELOPE]: Envelope;

  constructor(
    notes: Notes,
    readonly value: unknown,
  ) {
    this[ENVELOPE] = new Envelope(notes);
  }

  get key(): Uint8Array | null {
    return this[ENVELOPE].notes.lease.whole.key ?? null;
  }

  get keyText(): string | null {
    return this.key && text.decode(this.key);
  }

  get headers(): JobHeader[] {
    return this[ENVELOPE].notes.lease.whole.headers.map(({ key, value }) => ({ key, value: value ?? null }));
  }

  get topic(): string {
    return this[ENVELOPE].notes.lease.whole.topic;
  }

  get partition(): number {
    return this[ENVELOPE].notes.lease.whole.partition;
  }

  get offset(): bigint {
    return this[ENVELOPE].notes.lease.whole.offset;
  }

  get timestampMs(): number {
    return Number(this[ENVELOPE].notes.lease.whole.timestampMs);
  }

  get attempt(): number {
    return this[ENVELOPE].notes.lease.whole.attempt;
  }

  get signal(): AbortSignal {
    return this[ENVELOPE].notes.signal;
  }

  // Getters, so that a handler can destructure them.
  get ack(): BatchJob["ack"] {
    return () => decide(this[ENVELOPE], { verb: "ack" });
  }

  get retry(): Job["retry"] {
    return (options) => decide(this[ENVELOPE], toRetry(options));
  }

  get reject(): Job["reject"] {
    return (reason) =>
      decide(this[ENVELOPE], { verb: "reject", reason: reasonOf(reason ?? "the handler rejected it") });
  }

  get release(): Job["release"] {
    return () => decide(this[ENVELOPE], { verb: "release" });
  }

  /** Bytes are text where they are UTF-8, and `{ base64 }` otherwise. The offset and other bigints are text, as in the API's JSON. */
  toJSON(): object {
    const base64 = (bytes: Uint8Array): object => ({ base64: Buffer.from(bytes).toString("base64") });
    const bigintsAsText = (_: string, value: unknown): unknown => (typeof value === "bigint" ? String(value) : value);
    return JSON.parse(JSON.stringify(fieldsOf(this, base64), bigintsAsText)) as object;
  }

  [inspect.custom](depth: number, options: InspectOptions): string {
    if (depth < 0) return "[Job]";
    // The value is what a reader is after, so it gets the depth that it would have alone.
    const deeper = options.depth === null ? null : depth + 1;
    const fields = fieldsOf(this, (bytes) => bytes);
    return `Job ${inspect(fields, { ...options, depth: deeper })}`;
  }
}

function decide({ notes }: Envelope, verdict: Verdict): void {
  notes.verdict ??= verdict;
}

function fieldsOf(job: Job, showBinary: (bytes: Uint8Array) => unknown): object {
  const readable = (given: unknown): unknown =>
    !types.isUint8Array(given) ? given : isUtf8(given) ? text.decode(given) : showBinary(given);
  const { topic, partition, offset, attempt, timestampMs } = job;
  const headers = job.headers.map(({ key, value }) => ({ key, value: readable(value) }));
  return {
    topic,
    partition,
    offset,
    attempt,
    timestampMs,
    key: readable(job.key),
    headers,
    value: readable(job.value),
  };
}

function toRetry(options: unknown): Verdict {
  const reason = "the handler asked for a retry";
  if (options === undefined || options === null) return { verb: "retry", reason };
  if (typeof options !== "object" || options instanceof Error) {
    warnOnce(`job.retry: its argument is ${kindOf(options)}, and is ignored. Write job.retry({ delayMs, reason })`);
    return { verb: "retry", reason };
  }
  warnOfStrays("job.retry", options, RETRY_OPTIONS);
  const given: { readonly delayMs?: unknown; readonly reason?: unknown } = options;
  return { verb: "retry", reason: reasonOf(given.reason ?? reason), delayMs: toDelayMs(given.delayMs) };
}

/** Also takes what stands for a number, such as the text of a Retry-After header. */
function toDelayMs(given: unknown): number | undefined {
  if (given === undefined) return undefined;
  const delayMs = typeof given === "symbol" ? Number.NaN : Number(given);
  if (delayMs >= 0 && delayMs <= MAX_DELAY_MS) return delayMs;
  throw new RangeError(`delayMs must be from 0 to 30 days, not ${numberOrKindOf(given)}`);
}
