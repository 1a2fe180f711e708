import type { Message } from "../../message.js";
import type { Timetable } from "./timetable.js";

/** Reading goes on this long before the messages in hand are due, so that the next are there in time. */
const LEAD_MS = 2000;
/** A timestamp that is further ahead than this says nothing about the messages after it. */
const MAX_SKEW_MS = 60_000;

/**
 * Leaves in Kafka the messages that a queue's `delay` puts off. Timestamps rise with offsets, but only roughly. So
 * reading stops once a whole block of messages in a row is not due, and goes on when the first of those nearly is.
 */
export class DelayWindow {
  /** Set by the reader, as it follows from the queue's share. */
  blockMessages = 1024;
  /** Offsets below this are read anyway, because retention nears them and they have to be copied. */
  readsBelow = 0;
  /** So are those below this, since the last owner may have left retries and leases among them. */
  inheritedBelow = 0;
  private count = 0;
  /** The earliest time in the last whole block, and in the one that is being filled. */
  private lastBlockMs = -Infinity;
  private blockMs = Infinity;

  constructor(
    private readonly timetable: Timetable,
    private readonly position: () => number,
  ) {}

  /** Whether what has not been read is taken to be scheduled. */
  get isRestScheduled(): boolean {
    return this.firstDueMs > this.timetable.wallMs;
  }

  /** For how much longer nothing more is read. */
  get restsForMs(): number {
    const forMs = this.firstDueMs - LEAD_MS - this.timetable.wallMs;
    return forMs > 0 && this.position() >= this.readsBelow ? forMs : 0;
  }

  /** Each message of a queue that has a `delay`, in order. */
  note(message: Message): void {
    if (message.timestampMs > this.timetable.wallMs + MAX_SKEW_MS) return;
    this.blockMs = Math.min(this.blockMs, this.timetable.delayedUntil(message));
    if (++this.count < this.blockMessages) return;
    this.lastBlockMs = this.blockMs;
    this.blockMs = Infinity;
    this.count = 0;
  }

  private get firstDueMs(): number {
    const { wallMs, delayMs } = this.timetable;
    const firstMs = Math.min(this.lastBlockMs, this.blockMs);
    if (firstMs === -Infinity || this.position() < this.inheritedBelow) return -Infinity;
    // Only a clock that has stepped back leaves it this far ahead.
    return firstMs > wallMs + delayMs + MAX_SKEW_MS ? -Infinity : firstMs;
  }
}
