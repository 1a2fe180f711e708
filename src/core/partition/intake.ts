import { NO_KEY } from "../checkpoint/patch.js";
import type { Counters } from "../counters.js";
import type { Batch, Message } from "../message.js";
import type { Moment } from "../moment.js";
import type { Policy } from "../policy.js";
import type { Changes } from "./changes.js";
import type { Flow, LedgerEvents } from "./flow.js";
import type { Inheritance } from "./inheritance.js";
import type { KeyLine } from "./key-line.js";
import { type KeyOrder, LONG_LINE } from "./key-order.js";
import { FRESH, type OpenMessage, TO_DEAD_LETTER } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import { firstRow } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";
import type { Rules } from "./rules.js";
import type { Schedule } from "./schedule/schedule.js";

/** A message with this many of its key ahead of it is too far from its turn to keep its payload. */
const FAR_PLACE = 4096;

/** Opens the messages of one partition as they are read, in order. */
export class Intake {
  constructor(
    private readonly topic: string,
    /** Every row from here on is unread, and none below is. */
    private next: number,
    private readonly messages: OpenMessages,
    private readonly rows: Rows,
    private readonly progress: Progress,
    private readonly changes: Changes,
    private readonly keys: KeyOrder,
    private readonly flow: Flow,
    private readonly inheritance: Inheritance,
    private readonly schedule: Schedule,
    private readonly rules: Pick<Rules, "filterOf" | "noteWall">,
    private readonly counters: Counters,
    private readonly events: LedgerEvents,
  ) {}

  /** The next offset to read from the log. It is never a finished one, which Kafka may have removed. */
  get position(): number {
    return this.progress.finished.nextMissing(this.next);
  }

  /** Whether no setting has to look at each message. */
  get mayPassOver(): boolean {
    return this.keys.ordering === "none" && !this.schedule.hasDelay && this.rules.filterOf(this.topic) === undefined;
  }

  /** Whether all from the position on is as good as new: no setting, checkpoint, worker or operator has a word on it. */
  isRestUnknown(nowMs: number): boolean {
    const { position } = this;
    return (
      this.mayPassOver &&
      this.progress.finished.ceiling <= position &&
      this.rows.counts.unread === 0 &&
      this.messages.firstUnread === undefined &&
      !this.inheritance.covers(position, nowMs)
    );
  }

  /** Moves the position past messages that a run has taken. */
  passOver(offset: number): void {
    this.next = offset;
  }

  /**
   * Takes in a batch that was read at or before the position. Returns how many messages that the checkpoint
   * named the log no longer has, or for a batch that `isLost`, how many unfinished offsets.
   */
  receive({ messages, nextOffset, isLost }: Batch, { nowMs, wallMs }: Moment): number {
    const { finished } = this.progress;
    const backlog = isLost ? this.progress.backlog(nextOffset) : 0;
    const { inKafka } = this.counters.timings;
    const filter = this.rules.filterOf(this.topic);
    this.rules.noteWall(wallMs);
    let gone = 0;
    this.next = this.position;
    for (const payload of messages) {
      if (payload.offset < this.next) continue;
      gone += this.skipTo(payload.offset, nowMs);
      if (payload.timestampMs >= 0) inKafka.observe(Math.max(0, wallMs - payload.timestampMs));
      if (finished.has(payload.offset)) this.next++;
      else this.take(payload, filter, nowMs);
    }
    gone += this.skipTo(nextOffset, nowMs);
    if (isLost) gone = backlog - this.progress.backlog(nextOffset);
    this.counters.outcomes.missed += gone;
    this.events.mayLease();
    return gone;
  }

  /**
   * Moves the position up to `offset`, with nothing to do on the way. A message there that a worker still has stays
   * open, so that its lease keeps its place. If that ends in no ack, the message is then found to be gone.
   * Returns how many messages that the checkpoint named it has finished.
   */
  skipTo(offset: number, nowMs: number): number {
    if (offset <= this.next) return 0;
    const { messages, progress } = this;
    this.next = Math.min(offset, this.position);
    let named = this.dropNotesBelow(offset, nowMs);
    for (
      let message = messages.firstUnread;
      message !== undefined && message.offset < offset;
      message = messages.firstUnread
    ) {
      if (!message.isLeased) {
        this.flow.finish(message.offset, nowMs);
        named++;
      } else {
        if (message.offset > this.next) progress.skip(this.next, message.offset);
        messages.markRead(message);
        this.next = message.offset + 1;
      }
    }
    if (offset > this.next) progress.skip(this.next, offset);
    this.next = offset;
    this.events.changed();
    return named;
  }

  /** Opens a message that the checkpoint stands for before it is read, because a worker or an operator speaks for it. */
  openAhead(offset: number, nowMs: number): OpenMessage {
    const message = this.messages.openUnread(offset);
    this.inheritance.apply(message, this.inheritance.takeNote(offset), true, nowMs);
    return message;
  }

  private take(payload: Message, filter: Policy["filter"], nowMs: number): void {
    const { messages, flow, inheritance, schedule } = this;
    const { offset } = payload;
    const known = messages.firstUnread?.offset === offset ? messages.firstUnread : undefined;
    // A message that has been leased or given up on has passed the filter before.
    const hasPassed = known !== undefined && (known.isLeased || known.fate.kind === "dead-letter");
    const verdict = hasPassed || (filter?.(payload, this.topic) ?? true);
    if (verdict === false) {
      this.counters.outcomes.filtered++;
      this.skipTo(offset + 1, nowMs);
      return;
    }
    const note = inheritance.takeNote(offset);
    this.next = offset + 1;
    this.changes.add(offset, offset + 1);
    // One that has had an attempt, or an operator's word, is past its schedule.
    const isTried = known !== undefined || (note !== undefined && (note.attempts > 0 || note.isWaived));
    const atMs =
      verdict !== true
        ? { error: `the filter could not be evaluated: ${verdict.error}` }
        : schedule.take(payload, isTried);
    const line = typeof atMs === "number" ? this.keys.join(payload) : undefined;
    if (typeof atMs === "number" && !isTried && this.startAsRow(payload, line, atMs, nowMs)) return;
    const message = known ?? messages.open(offset);
    messages.markRead(message);
    const isEarly = typeof atMs === "number" && !isTried && atMs > schedule.wallMs;
    messages.setPayload(message, isEarly && schedule.isFar(atMs) ? payload.detach() : payload);
    if (typeof atMs !== "number") {
      flow.fail(message, atMs.error, TO_DEAD_LETTER);
      flow.offer(message, nowMs);
      return;
    }
    message.line = line;
    if (!isEarly) {
      if (known === undefined) message.timing = "due";
      if (atMs > 0) message.timestampMs = Math.max(message.timestampMs, Math.min(atMs, schedule.wallMs));
    }
    if (known === undefined) {
      message.sinceMs = Math.floor(nowMs);
      inheritance.apply(message, note, line === undefined || line.head === offset, nowMs);
    } else if (line !== undefined && known.isLeased) line.leases++;

    if (message.state.kind !== "unread") {
      if (message.isLeased && line?.head !== offset) this.holdBack(line?.head, nowMs);
    } else if (!isTried && !isEarly && note === undefined && (line === undefined || line.isFreeFor(offset)))
      messages.move(message, FRESH, offset);
    else flow.offer(message, nowMs);
  }

  /** Makes a row of a message that is far from its turn, or one of many that are far from their time. Returns whether it did. */
  private startAsRow(
    { offset, timestampMs }: Message,
    line: KeyLine | undefined,
    atMs: number,
    nowMs: number,
  ): boolean {
    const { schedule, flow, rows } = this;
    if (atMs <= schedule.wallMs) {
      if (line === undefined || !this.isFarBack(line, offset, nowMs)) return false;
      rows.add(firstRow(offset, line.hash, Math.max(timestampMs, atMs), 0));
      return true;
    }
    if (!schedule.startsAsRow(atMs) || !flow.canAdmit(offset) || this.inheritance.covers(offset, nowMs)) return false;
    rows.add(firstRow(offset, line?.hash ?? NO_KEY, timestampMs, atMs));
    flow.noteScheduled(offset, atMs);
    if (line !== undefined) this.keys.shrink(line, (each) => this.progress.finished.has(each));
    return true;
  }

  /** Whether the last message of a line starts as a row. If the one before it is a row, that is fetched again anyway. */
  private isFarBack(line: KeyLine, offset: number, nowMs: number): boolean {
    const { length } = line;
    if (length <= LONG_LINE || this.inheritance.covers(offset, nowMs)) return false;
    return length > FAR_PLACE || this.rows.stateOf(line.at(length - 2) as number) === "parked";
  }

  /** A later message of its key has turned out to be leased. */
  private holdBack(offset: number | undefined, nowMs: number): void {
    const head = offset === undefined ? undefined : this.messages.get(offset);
    if (head === undefined || head.fate.kind !== "worker") return;
    if (["fresh", "ready", "loading", "set-aside"].includes(head.state.kind)) this.flow.offer(head, nowMs);
  }

  /** Finishes the unread rows below an offset, whose messages the log no longer has. Returns how many. */
  private dropNotesBelow(end: number, nowMs: number): number {
    const { rows } = this;
    let count = 0;
    for (; rows.counts.unread > 0 && rows.next(this.next) < end; count++) this.flow.finish(rows.next(this.next), nowMs);
    return count;
  }
}
