import type { Allotment, MemoryPlanner } from "../../core/memory/planner.js";
import { type Backoff, backoffMs } from "../../core/policy.js";
import type { LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import type { QueueContext } from "../queue-context.js";
import { Shortage } from "./shortage.js";

const CORRUPT_BACKOFF: Backoff = { initialMs: 1000, maxMs: 30_000, multiplier: 2 };

/** One kind of read on one partition: forward, or again for dropped payloads. At most one is out. */
export class Track {
  /** What the last result took, which is the best guess at the next. */
  lastBytes = 0;
  /** Set while the planner has no room for its read: since when, and how many leases the queue had given by then. */
  refusal: { readonly sinceMs: number; readonly leases: number } | undefined = undefined;
  readonly shortage = new Shortage();
  private out: { readonly abort: AbortController; readonly reservation: Allotment | undefined } | undefined = undefined;
  private failures = 0;
  private lastError: LogError | undefined = undefined;
  private notBeforeMs = -Infinity;

  constructor(
    private readonly context: QueueContext,
    private readonly planner: MemoryPlanner,
    /** Its name among the queue's problems. */
    private readonly source: string,
  ) {}

  get isFailing(): boolean {
    return this.failures > 0;
  }

  get isAtCorruptBatch(): boolean {
    return this.isFailing && this.lastError?.kind === "corrupt";
  }

  /** When a read may start. Infinity while one is out. */
  get freeAtMs(): number {
    return this.out === undefined ? this.notBeforeMs : Infinity;
  }

  start(reservation: Allotment | undefined): AbortSignal {
    this.out = { abort: new AbortController(), reservation };
    this.refusal = undefined;
    return this.out.abort.signal;
  }

  /** Its read has been answered. */
  end(): void {
    this.planner.release(this.out?.reservation);
    this.out = undefined;
  }

  cancel(): void {
    // With no reason given, Node would make an exception, stack and all.
    this.out?.abort.abort("not wanted");
    this.end();
  }

  succeed(): void {
    if (this.failures === 0) return;
    this.failures = 0;
    this.notBeforeMs = -Infinity;
    this.context.problems.set(this.source, undefined);
  }

  /** Its result found no room. That ends any fault but a corrupt batch, which only decoding can show to have passed. */
  discard(): void {
    if (this.isAtCorruptBatch) this.fail(this.lastError);
    else this.succeed();
  }

  /** With no error, the fault has been mended, and the read only has to be made again. */
  fail(error: LogError | undefined): void {
    const { problems, clock, random } = this.context;
    this.lastError = error;
    const backoff = error?.kind === "corrupt" ? CORRUPT_BACKOFF : KAFKA_BACKOFF;
    this.notBeforeMs = clock.nowMs() + backoffMs(backoff, ++this.failures, random);
    // One miss is how a change of leader looks, and the next try mends it.
    if (this.failures > 1 || error?.kind !== "unreachable") problems.set(this.source, error);
  }
}
