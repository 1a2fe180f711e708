import { type BadTime, DELIVER_AT, readDeliverAt } from "../../deliver-at.js";
import type { Message } from "../../message.js";
import type { Rules } from "../rules.js";

/** In the year 5138. A larger one is in microseconds or nanoseconds. */
const MAX_TIMESTAMP_MS = 1e14;

/**
 * When the messages of one partition may first go, on the wall clock. A payload is the only truth about that. A row or
 * a stored entry only says when to look at the payload again, so it can be early without harm.
 */
export class Timetable {
  /** The queue's `delay`. */
  readonly delayMs: number;
  private readonly applies: boolean;

  constructor(
    topic: string,
    private readonly rules: Pick<Rules, "wallMs" | "isRedriven" | "delayOf">,
  ) {
    this.applies = !rules.isRedriven(topic);
    this.delayMs = rules.delayOf(topic);
  }

  get wallMs(): number {
    return this.rules.wallMs;
  }

  /** 0 for a message that has no time. */
  check(message: Message): number | BadTime {
    const header = this.applies ? message.lastHeader(DELIVER_AT) : undefined;
    if (header === undefined && this.delayMs === 0) return 0;
    const { timestampMs } = message;
    const isTimestampSound = timestampMs < MAX_TIMESTAMP_MS;
    if (this.delayMs > 0 && !isTimestampSound)
      return {
        error: `the queue's delay counts from its timestamp, ${timestampMs}, which is too large to be milliseconds`,
      };
    // A clock that has stepped back must not put a sound header past the limit.
    const fromMs = Math.max(this.wallMs, isTimestampSound ? timestampMs : 0);
    const asked = header === undefined ? 0 : readDeliverAt(header, fromMs);
    if (typeof asked !== "number") return { error: `the header ${DELIVER_AT} ${asked.error}` };
    return Math.max(asked, this.delayedUntil(message));
  }

  /** The same for a message that `check` has passed, whatever the clock has done since. */
  timeOf(message: Message): number {
    const header = this.applies ? message.lastHeader(DELIVER_AT) : undefined;
    const asked = header === undefined ? 0 : readDeliverAt(header, Infinity);
    return Math.max(typeof asked === "number" ? asked : 0, this.delayedUntil(message));
  }

  /** By the queue's `delay` alone. */
  delayedUntil({ timestampMs }: Message): number {
    return this.delayMs > 0 && timestampMs >= 0 ? timestampMs + this.delayMs : 0;
  }
}

/**
 * A stored time under another `delay`, or up to a second before it. `timestampMs` is cut to the second, so a header's
 * time can pass for the delay's. The message is then only looked at early.
 */
export function underNewDelay(atMs: number, timestampMs: number, beforeMs: number, afterMs: number): number {
  if (beforeMs === afterMs || timestampMs < 0) return atMs;
  const byHeaderMs = beforeMs > 0 && atMs < timestampMs + 1000 + beforeMs ? 0 : atMs;
  return Math.max(byHeaderMs, afterMs > 0 ? timestampMs + afterMs : 0);
}
