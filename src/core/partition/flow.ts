import type { LeaseEnd } from "../lease/hold.js";
import type { KeyLine } from "./key-line.js";
import type { KeyOrder } from "./key-order.js";
import {
  AWAITING_DEAD_LETTER,
  DELAYED,
  type Fate,
  FRESH,
  LOADING,
  type OpenMessage,
  PARKED,
  READY,
  type State,
  UNREAD,
} from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rules } from "./rules.js";

/** How a ledger tells its queue that it needs attention, so that no turn has to visit every partition. */
export interface LedgerEvents {
  /** It may have a message for any stream. */
  mayLease(): void;
  hasSetAside(): void;
  hasDeadLetter(): void;
  /** Its checkpoint is out of date. */
  changed(): void;
  /** It must be advanced at this time, or sooner. */
  dueAt(atMs: number): void;
}

/** The moves of one partition's messages from state to state. `offer` is the one place that decides what comes next. */
export class Flow {
  private tickets = 0;

  constructor(
    private readonly messages: OpenMessages,
    private readonly progress: Progress,
    private readonly keys: KeyOrder,
    private readonly rules: Rules,
    private readonly events: LedgerEvents,
  ) {}

  canAdmit(offset: number): boolean {
    return this.progress.canAdmit(offset, this.rules.finishedRoomBytes);
  }

  /** Puts a message that waits for no time and no worker where it belongs. It must not be leased. */
  offer(message: OpenMessage, nowMs: number): void {
    const { messages, events } = this;
    const { offset, line } = message;
    const isForWorker = message.fate.kind === "worker";
    if (messages.isUnread(message)) messages.move(message, UNREAD, 0);
    else if (isForWorker && line !== undefined && !line.isFreeFor(offset)) messages.move(message, PARKED, offset);
    else if (!this.canAdmit(offset)) messages.move(message, FRESH, offset);
    else {
      this.progress.admit(offset);
      if (message.payload === undefined) messages.move(message, LOADING, offset);
      else if (!isForWorker) {
        messages.move(message, AWAITING_DEAD_LETTER, ++this.tickets);
        events.hasDeadLetter();
      } else if (message.hasExpired) this.setAside(message, nowMs);
      else messages.move(message, READY, ++this.tickets);
    }
    events.mayLease();
  }

  /** `canAdmit` must allow it. */
  setAside(message: OpenMessage, sinceMs: number): void {
    const risk = this.rules.riskOf(message.attempts + 1, message.hasExpired);
    this.progress.admit(message.offset);
    this.messages.move(message, { kind: "set-aside", risk }, sinceMs);
    this.events.hasSetAside();
  }

  /** Moves on the first fresh messages that need something other than any worker, as the checkpoint's room allows. */
  tidy(nowMs: number): void {
    const { fresh } = this.messages;
    for (let next = fresh.first; next !== undefined; next = fresh.first) {
      const isPlain = next.payload !== undefined && next.fate.kind === "worker" && !next.hasExpired;
      if (isPlain || !this.canAdmit(next.offset)) return;
      this.offer(next, nowMs);
    }
  }

  delay(message: OpenMessage, untilMs: number, nowMs: number): void {
    if (untilMs <= nowMs) this.offer(message, nowMs);
    else {
      this.messages.move(message, DELAYED, untilMs);
      this.events.dueAt(untilMs);
    }
  }

  /** Notes a failure, and what is to become of the message. */
  fail(message: OpenMessage, error: string, fate: Fate): void {
    this.messages.remember(message, error);
    this.messages.setFate(message, fate);
    this.events.changed();
  }

  /** Starts a lease, or changes a live one. */
  lease(message: OpenMessage, state: State & { kind: "leased" | "maybe-leased" }, untilMs: number): void {
    if (message.line !== undefined && !message.isLeased) message.line.leases++;
    this.messages.move(message, state, untilMs);
    this.events.dueAt(untilMs);
  }

  /** Frees a lease's place and its key, if the message has one. The caller then moves the message on. */
  endLease(message: OpenMessage, how: LeaseEnd, nowMs: number): void {
    if (!message.isLeased) return;
    const { hold, line } = message;
    this.messages.move(message, UNREAD, 0);
    hold?.end(how, nowMs);
    if (line === undefined) return;
    if (line.head === message.offset) line.leases--;
    else this.freeKey(line, nowMs);
  }

  /** Counts one lease less on a key. */
  freeKey(line: KeyLine, nowMs: number): void {
    if (--line.leases > 0) return;
    if (line.head === undefined) this.keys.dropIfUnused(line);
    else this.offerHead(line, line.head, nowMs);
  }

  /** Finishes an open offset that has no live lease. It must be admitted, or `canAdmit` must allow it. */
  finish(offset: number, nowMs: number): void {
    const { progress, keys, events } = this;
    progress.admit(offset);
    progress.finish(offset);
    events.changed();
    events.mayLease();
    const message = this.messages.get(offset);
    if (message === undefined) return;
    this.messages.forget(message);
    const { line } = message;
    if (line?.head !== offset) return;
    let next = keys.advance(line);
    // A late ack from before a crash can finish a message in the middle of a line.
    while (next !== undefined && progress.finished.has(next)) next = keys.advance(line);
    if (next !== undefined) this.offerHead(line, next, nowMs);
  }

  /** A parked message with no payload and no history is only an offset in its line, until it comes first. */
  private offerHead(line: KeyLine, offset: number, nowMs: number): void {
    const head = this.messages.get(offset) ?? this.messages.open(offset);
    head.line = line;
    if (head.state.kind === "parked" || head.state.kind === "unread") this.offer(head, nowMs);
  }
}
