import type { LeaseEnd } from "../lease/hold.js";
import type { Message } from "../message.js";
import type { Changes } from "./changes.js";
import type { KeyLine } from "./key-line.js";
import type { KeyOrder } from "./key-order.js";
import type { LongWaits } from "./long-waits.js";
import {
  AWAITING_DEAD_LETTER,
  DELAYED,
  type Fate,
  FRESH,
  LOADING,
  type OpenMessage,
  PARKED,
  READY,
  SCHEDULED,
  type State,
  TO_WORKER,
  UNREAD,
} from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rows } from "./rows/rows.js";
import type { Rules } from "./rules.js";
import type { Timetable } from "./schedule/timetable.js";
import type { Shrinker } from "./shrinker.js";

/** With this many waiting for a retry, a message that is to wait this long is shrunk at once, payload and all. */
const MANY_DELAYED = 4096;
const LONG_DELAY_MS = 60_000;
/** The payloads of a moving line are fetched again once a row is this close to its head, at most. */
const AHEAD_PLACES = 32;

/** How a ledger tells its queue that it needs attention, so that no turn has to visit every partition. */
export interface LedgerEvents {
  /** It may have a message for any stream. */
  mayLease(): void;
  hasSetAside(): void;
  hasDeadLetter(): void;
  /** A message cannot start, because the checkpoint has no room for its finish. */
  isFull(): void;
  /** Its checkpoint is out of date. */
  changed(): void;
  /** It must be advanced at this time, or sooner. */
  dueAt(atMs: number): void;
  /** The same on the wall clock, for its schedule. */
  scheduledAt(wallMs: number): void;
}

/** The moves of one partition's messages from state to state. `offer` is the one place that decides what comes next. */
export class Flow {
  /** A parked row whose turn is near. Whoever starts to fetch it clears this. */
  upcomingOffset: number | undefined = undefined;
  private aheadPlaces = AHEAD_PLACES;
  private tickets = 0;

  constructor(
    private readonly messages: OpenMessages,
    private readonly rows: Rows,
    private readonly shrinker: Shrinker,
    private readonly progress: Progress,
    private readonly changes: Changes,
    private readonly keys: KeyOrder,
    private readonly rules: Rules,
    private readonly timetable: Timetable,
    private readonly longWaits: LongWaits,
    private readonly events: LedgerEvents,
  ) {}

  canAdmit(offset: number): boolean {
    return this.progress.canAdmit(offset, this.rules.finishedRoomBytes);
  }

  /** A read has given each line this many payloads at most. The next waits until most of those have gone. */
  noteReadAhead(places: number): void {
    this.aheadPlaces = Math.min(AHEAD_PLACES, Math.ceil(places / 4));
  }

  /** Puts a message that waits for no time and no worker where it belongs. It must not be leased. */
  offer(message: OpenMessage, nowMs: number): void {
    const { messages, events } = this;
    const { offset, line } = message;
    const isForWorker = message.fate.kind === "worker";
    const earlyUntilMs = isForWorker && message.timing === "unchecked" ? this.checkTiming(message) : 0;
    if (messages.isUnread(message)) messages.move(message, UNREAD, 0);
    else if (earlyUntilMs > 0 && this.canAdmit(offset)) this.schedule(message, earlyUntilMs);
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

  /** The open message at an offset that has been read or spoken for. A row becomes a message again. */
  find(offset: number, nowMs: number): OpenMessage | undefined {
    const message = this.messages.get(offset);
    if (message !== undefined || this.rows.size === 0) return message;
    const row = this.rows.get(offset);
    if (row === undefined || row.state === "unread") return undefined;
    const opened = this.shrinker.open(row);
    if (row.state === "delayed" && row.dueAtMs > nowMs) this.wait(opened, row.dueAtMs);
    else if (row.state === "scheduled") this.waitOnWall(opened, row.scheduledAtMs);
    else this.offer(opened, nowMs);
    return opened;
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
      const isPlain =
        next.payload !== undefined && next.fate.kind === "worker" && !next.hasExpired && next.timing !== "unchecked";
      if (isPlain || !this.canAdmit(next.offset)) return;
      this.offer(next, nowMs);
    }
  }

  delay(message: OpenMessage, untilMs: number, nowMs: number): void {
    if (untilMs <= nowMs) {
      this.offer(message, nowMs);
      return;
    }
    this.wait(message, untilMs);
    this.longWaits.note(message.offset, untilMs - nowMs);
    const isOneOfMany = this.messages.delayed.size + this.rows.counts.delayed > MANY_DELAYED;
    if (isOneOfMany && untilMs - nowMs >= LONG_DELAY_MS) this.shrinker.shrink(message);
  }

  /** For a message or a row that has just been scheduled. `canAdmit` must allow it. */
  noteScheduled(offset: number, atMs: number): void {
    const { progress, events } = this;
    progress.admit(offset);
    this.longWaits.note(offset, atMs - this.timetable.wallMs);
    this.changes.addNotable(offset);
    // A checkpoint alone says nothing of it, since the next owner reads it anyway.
    if (progress.hasOverflowed) events.changed();
    events.scheduledAt(atMs);
  }

  /** Notes a failure, and what is to become of the message. */
  fail(message: OpenMessage, error: string, fate: Fate): void {
    this.messages.remember(message, error);
    this.messages.setFate(message, fate);
    this.changes.addNotable(message.offset);
    this.events.changed();
  }

  /** Starts a lease, or changes a live one. */
  lease(message: OpenMessage, state: State & { kind: "leased" | "maybe-leased" }, untilMs: number): void {
    if (message.line !== undefined && !message.isLeased) message.line.leases++;
    if (message.attempts > 1) this.changes.addNotable(message.offset);
    this.messages.move(message, state, untilMs);
    this.events.dueAt(untilMs);
  }

  /** Takes back the attempt of a lease that has ended. */
  release(message: OpenMessage, nowMs: number): void {
    const { offset } = message;
    message.attempts--;
    if (this.messages.withHistory.has(message)) this.fail(message, message.lastError, TO_WORKER);
    else this.changes.add(offset, offset + 1);
    this.offer(message, nowMs);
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
    // Short lines find their offsets from the floor, so this comes before that moves.
    const message = this.messages.get(offset) ?? this.takeRow(offset);
    progress.admit(offset);
    progress.finish(offset);
    events.changed();
    events.mayLease();
    if (message === undefined) return;
    this.messages.forget(message);
    const { line } = message;
    if (line?.head !== offset) return;
    let next = keys.advance(line);
    // A late ack from before a crash can finish a message in the middle of a line.
    while (next !== undefined && progress.finished.has(next)) next = keys.advance(line);
    if (next !== undefined) this.offerHead(line, next, nowMs);
  }

  private takeRow(offset: number): OpenMessage | undefined {
    const row = this.rows.get(offset);
    if (row !== undefined && row.state !== "unread") return this.shrinker.open(row);
    this.rows.delete(offset);
    return undefined;
  }

  /** The time before which it may not go, if that is still to come. Otherwise, or if only its payload can tell, 0. */
  private checkTiming(message: OpenMessage): number {
    const { payload, attempts } = message;
    if (payload === undefined) return 0;
    const { timetable } = this;
    const atMs = timetable.timeOf(payload);
    if (atMs > timetable.wallMs && attempts === 0) return atMs;
    message.timing = "due";
    message.timestampMs = Math.max(message.timestampMs, Math.min(atMs, timetable.wallMs));
    return 0;
  }

  private schedule(message: OpenMessage, atMs: number): void {
    message.timestampMs = (message.payload as Message).timestampMs;
    message.sinceMs = -1;
    this.messages.move(message, SCHEDULED, atMs);
    this.noteScheduled(message.offset, atMs);
  }

  private waitOnWall(message: OpenMessage, atMs: number): void {
    this.messages.move(message, SCHEDULED, atMs);
    this.events.scheduledAt(atMs);
  }

  private wait(message: OpenMessage, untilMs: number): void {
    this.messages.move(message, DELAYED, untilMs);
    this.events.dueAt(untilMs);
  }

  private offerHead(line: KeyLine, offset: number, nowMs: number): void {
    const head = this.messages.get(offset);
    if (head !== undefined) {
      if (head.state.kind === "parked" || head.state.kind === "unread") this.offer(head, nowMs);
      if (this.rows.counts.parked > 0) this.lookAhead(line);
      return;
    }
    if (this.rows.stateOf(offset) === "parked" && line.isFreeFor(offset)) {
      if (this.canAdmit(offset)) {
        this.progress.admit(offset);
        this.rows.setState(offset, "due");
      } else this.find(offset, nowMs);
    }
    this.shrinker.shrinkLine(line);
  }

  private lookAhead(line: KeyLine): void {
    const isRow = (place: number): boolean => this.rows.stateOf(line.at(place) as number) === "parked";
    let place = Math.min(this.aheadPlaces, line.length - 1);
    if (place === 0 || this.messages.get(line.at(place) as number) !== undefined || !isRow(place)) return;
    while (place > 1 && isRow(place - 1)) place--;
    this.upcomingOffset = Math.min(this.upcomingOffset ?? Infinity, line.at(place) as number);
  }
}
