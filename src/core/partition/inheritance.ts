import type { LeaseRange } from "../checkpoint/checkpoint.js";
import { ORDERINGS, type Ordering } from "../policy.js";
import { stateOf } from "./description.js";
import type { Flow } from "./flow.js";
import { DELAYED, OpenMessage, TO_DEAD_LETTER } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Recovery, Unshrunk } from "./recovery.js";
import type { Row } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";

/** More notes than a checkpoint has room for. */
const MAX_LOOK_AHEAD = 4096;
const MAYBE_LEASED = { kind: "maybe-leased", hold: undefined, nack: undefined } as const;

/** What a ledger has from its checkpoint about leases, and about messages that it has not read yet. */
export class Inheritance {
  /** Until `untilMs`, any open offset below `belowOffset` may have a lease that the checkpoint had no room to list. */
  readonly range: (LeaseRange & { readonly untilMs: number }) | undefined;
  private readonly rows: Rows;
  /** The order that the inherited leases keep, while that is looser than the queue's and one of them may be live. */
  private looserOrdering: Ordering | undefined;

  constructor(
    from: Recovery,
    nowMs: number,
    private readonly messages: OpenMessages,
    private readonly progress: Progress,
    private readonly flow: Flow,
  ) {
    const { checkpoint, ordering, rows } = from;
    const { leaseRange, leaseOrdering = ordering, writtenAtMs } = checkpoint;
    this.rows = rows;
    rows.inheritUnread();
    this.range = leaseRange && { ...leaseRange, untilMs: from.steadyMs(writtenAtMs) + leaseRange.waitMs };
    this.looserOrdering = ORDERINGS.indexOf(leaseOrdering) < ORDERINGS.indexOf(ordering) ? leaseOrdering : undefined;
    if (!progress.hasOverflowed) for (const { offset } of rows.inStates(["unread"])) progress.admit(offset);
    for (const entry of from.unshrunk.values())
      if (!progress.finished.has(entry.offset)) this.open(entry, entry.offset < from.position, nowMs);
    from.unshrunk.clear();
  }

  covers(offset: number, nowMs: number): boolean {
    const { range } = this;
    return range !== undefined && offset < range.belowOffset && nowMs < range.untilMs;
  }

  /** Whether an unread offset is known to be an open message. Under the range, any but the first may have been filtered out. */
  standsFor(offset: number, nowMs: number): boolean {
    return this.rows.stateOf(offset) !== undefined || (offset === this.progress.floor && this.covers(offset, nowMs));
  }

  /** How the next unread message will stand, if it waits for a retry or for the range's end. It is not opened. */
  preview(offset: number, nowMs: number): OpenMessage | undefined {
    const { attempts = 0, dueAtMs = -Infinity, error: lastError = "" } = this.rows.get(offset) ?? {};
    const message = Object.assign(new OpenMessage(offset), { attempts, lastError, sinceMs: nowMs });
    if (dueAtMs > nowMs) return Object.assign(message, { state: DELAYED, rank: dueAtMs });
    if (!this.covers(offset, nowMs)) return undefined;
    return Object.assign(message, { state: MAYBE_LEASED, rank: this.range?.untilMs ?? 0 });
  }

  /** The first unfinished offset from `position` on that the checkpoint gives no reason to wait, or a lower one. */
  firstFree(position: number, nowMs: number): number {
    const { finished } = this.progress;
    let offset = finished.nextMissing(position);
    for (let left = MAX_LOOK_AHEAD; left > 0; left--, offset = finished.nextMissing(offset + 1)) {
      const known = this.messages.get(offset);
      if (known !== undefined) {
        if (stateOf(known) === "ready") return offset;
      } else if (this.covers(offset, nowMs)) offset = (this.range?.belowOffset ?? 0) - 1;
      else if ((this.rows.dueAtMsOf(offset) ?? nowMs) <= nowMs) return offset;
    }
    return offset;
  }

  /** About how many unread messages the range may stand for. */
  countCovered(position: number, nowMs: number): number {
    return this.covers(position, nowMs)
      ? this.progress.finished.countMissing(position, this.range?.belowOffset ?? 0)
      : 0;
  }

  /** Removes the row of an offset that has not been read, and gives it. */
  takeNote(offset: number): Row | undefined {
    const note = this.rows.counts.unread > 0 ? this.rows.get(offset) : undefined;
    if (note !== undefined) this.rows.delete(offset);
    return note;
  }

  /** Gives a message that has just been opened what its note and the range say. It stays unread if it need not wait. */
  apply(message: OpenMessage, note: Row | undefined, mayBeLeased: boolean, nowMs: number): void {
    if (note !== undefined && (note.attempts > 0 || note.error !== "" || note.isWaived)) {
      if (note.isWaived) message.timing = "waived";
      message.attempts = note.attempts;
      message.hasExpired = note.hasExpired;
      message.sinceMs = -1;
      this.messages.remember(message, note.error);
    }
    if (note !== undefined && note.dueAtMs > nowMs) this.flow.delay(message, note.dueAtMs, nowMs);
    else if ((mayBeLeased || this.looserOrdering !== undefined) && this.covers(message.offset, nowMs)) {
      message.sinceMs = nowMs;
      this.flow.lease(message, MAYBE_LEASED, this.range?.untilMs ?? 0);
    }
  }

  /**
   * After `ordering` has become stricter, a later message of a key may be leased while an earlier one is not. Until
   * all such leases have been read, their keys are not known, so nothing may go.
   */
  hasUnknownKeys(position: number, nowMs: number): boolean {
    if (this.looserOrdering === undefined) return false;
    if (this.covers(position, nowMs)) return true;
    for (const message of this.messages.unread) if (message.isLeased) return true;
    return false;
  }

  /** The order that all live leases keep, in a ledger of this term and ordering. */
  leaseOrdering(term: number, ordering: Ordering, nowMs: number): Ordering {
    const isInherited = (message: OpenMessage): boolean => message.term < term;
    if (nowMs >= (this.range?.untilMs ?? 0) && !this.messages.leased.list().some(isInherited))
      this.looserOrdering = undefined;
    return this.looserOrdering ?? ordering;
  }

  private open(entry: Unshrunk, isRead: boolean, nowMs: number): void {
    const { messages, flow } = this;
    const { offset, attempts, hasExpired, timestampMs, bytes, line, lease, writtenMs, error } = entry;
    this.progress.admit(offset);
    const message = isRead ? messages.open(offset) : messages.openUnread(offset);
    Object.assign(message, { attempts, hasExpired, timestampMs, bytes, line });
    if (entry.isWaived) message.timing = "waived";
    if (entry.isDeadLetter || lease === undefined) {
      messages.remember(message, error);
      messages.setFate(message, TO_DEAD_LETTER);
      flow.offer(message, nowMs);
      return;
    }
    Object.assign(message, { term: lease.term, serial: lease.serial, sinceMs: writtenMs - lease.ageMs });
    if (attempts > 1) messages.remember(message, error);
    flow.lease(message, { kind: "leased", hold: undefined }, writtenMs + entry.waitMs);
  }
}
