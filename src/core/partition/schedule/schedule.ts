import type { BadTime } from "../../deliver-at.js";
import type { Message } from "../../message.js";
import type { Flow } from "../flow.js";
import type { KeyOrder } from "../key-order.js";
import type { OpenMessage } from "../open-message.js";
import type { OpenMessages } from "../open-messages.js";
import type { Rows } from "../rows/rows.js";
import { DelayWindow } from "./delay-window.js";
import { Prefetch } from "./prefetch.js";
import type { Timetable } from "./timetable.js";

/** This many keep their payloads however far off they are, so that operators see their keys. */
const FEW_SCHEDULED = 64;

/**
 * The messages of one partition that wait for their first attempt's time. Retries count on the steady clock, but these
 * count on the wall clock, because they have to mean the same on every server.
 */
export class Schedule {
  readonly window: DelayWindow;
  readonly prefetch: Prefetch;

  constructor(
    private readonly timetable: Timetable,
    private readonly messages: OpenMessages,
    private readonly rows: Rows,
    private readonly keys: KeyOrder,
    private readonly flow: Flow,
    position: () => number,
  ) {
    this.window = new DelayWindow(timetable, position);
    this.prefetch = new Prefetch(rows, timetable);
  }

  get wallMs(): number {
    return this.timetable.wallMs;
  }

  get hasDelay(): boolean {
    return this.timetable.delayMs > 0;
  }

  /** Those that have been read. */
  get count(): number {
    return this.messages.scheduled.size + this.rows.counts.scheduled;
  }

  /** When the first of those is due, or Infinity. */
  get nextMs(): number {
    return Math.min(this.messages.scheduled.first?.rank ?? Infinity, this.rows.nextScheduledMs);
  }

  /** The time of a message that has just been read, or 0 for none. One that `isTried` has passed the checks before. */
  take(message: Message, isTried: boolean): number | BadTime {
    const { timetable } = this;
    if (isTried) return timetable.timeOf(message);
    if (timetable.delayMs > 0) this.window.note(message);
    return timetable.check(message);
  }

  isFar(atMs: number): boolean {
    return atMs > this.prefetch.horizonMs;
  }

  startsAsRow(atMs: number): boolean {
    return this.count >= FEW_SCHEDULED && this.isFar(atMs);
  }

  /** Lets go those whose time has come. Returns the next time. */
  advance(nowMs: number): number {
    const { wallMs } = this;
    const { scheduled } = this.messages;
    for (let next = scheduled.first; next !== undefined && next.rank <= wallMs; next = scheduled.first) {
      next.timestampMs = Math.max(next.timestampMs, next.rank);
      this.flow.offer(next, nowMs);
    }
    this.rows.advanceWall(wallMs, (keyHash, offset) => this.keys.isFree(keyHash, offset));
    return this.nextMs;
  }

  /** An operator lets it go now. */
  waive(message: OpenMessage): void {
    if (message.state.kind === "scheduled") message.timestampMs = Math.max(message.timestampMs, this.wallMs);
    if (message.attempts <= 1) message.timing = "waived";
  }

  /** The clock has stepped back, so a message that was due and has not been leased may be early again. */
  stepBack(nowMs: number): void {
    const { messages, timetable } = this;
    this.prefetch.startOver();
    for (const message of [...messages.values()]) {
      const { payload, state } = message;
      if (message.timing !== "due" || (payload !== undefined && timetable.timeOf(payload) <= timetable.wallMs))
        continue;
      message.timing = "unchecked";
      if (message.attempts === 0 && ["fresh", "ready", "set-aside"].includes(state.kind))
        this.flow.offer(message, nowMs);
    }
  }
}
