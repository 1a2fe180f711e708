import type { Checkpoint, LeaseRange } from "../checkpoint/checkpoint.js";
import type { Usage } from "../memory/usage.js";
import type { Moment } from "../moment.js";
import { MAX_DELAY_MS, type Ordering } from "../policy.js";
import { stateOf } from "./description.js";
import type { Flow } from "./flow.js";
import { type InheritedNote, InheritedNotes } from "./inherited-notes.js";
import { DELAYED, OpenMessage, TO_DEAD_LETTER } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";

const ERROR_NOT_KEPT = "its error did not fit in the checkpoint";
const MAYBE_LEASED = { kind: "maybe-leased", hold: undefined, nack: undefined } as const;
const STRICTNESS: Readonly<Record<Ordering, number>> = { none: 0, key: 1, partition: 2 };

/** What a ledger has from its checkpoint about messages that it has not read yet. */
export class Inheritance {
  readonly notes: InheritedNotes;
  /** Until `untilMs`, any open offset below `belowOffset` may have a lease that the checkpoint had no room to list. */
  readonly range: (LeaseRange & { readonly untilMs: number }) | undefined;
  /** The order that the inherited leases keep, while that is looser than the queue's and one of them may be live. */
  private looserOrdering: Ordering | undefined;

  constructor(
    checkpoint: Checkpoint,
    { nowMs, wallMs }: Moment,
    ordering: Ordering,
    private readonly messages: OpenMessages,
    private readonly progress: Progress,
    private readonly flow: Flow,
    usage: Usage,
  ) {
    const { leaseRange, leaseOrdering = ordering } = checkpoint;
    // A writer whose clock ran ahead must not make anything wait longer than it meant to.
    const writtenMs = nowMs - Math.max(0, wallMs - checkpoint.writtenAtMs);
    this.range = leaseRange && { ...leaseRange, untilMs: writtenMs + leaseRange.waitMs };
    this.looserOrdering = STRICTNESS[leaseOrdering] < STRICTNESS[ordering] ? leaseOrdering : undefined;

    const seen = new Set<number>();
    const isNew = (offset: number): boolean => {
      if (progress.finished.has(offset) || seen.has(offset)) return false;
      seen.add(offset);
      progress.admit(offset);
      return true;
    };
    for (const { offset, attempts, error } of checkpoint.deadLetters ?? []) {
      if (!isNew(offset)) continue;
      const message = messages.openUnread(offset);
      message.attempts = attempts;
      flow.fail(message, error || ERROR_NOT_KEPT, TO_DEAD_LETTER);
    }
    const notes: InheritedNote[] = [];
    for (const { offset, attempts, hasExpired, waitMs, lease } of checkpoint.notes) {
      if (!isNew(offset)) continue;
      const dueAtMs = writtenMs + Math.min(waitMs, MAX_DELAY_MS);
      // A lease that ran out while no server could take its ack says nothing about the message.
      if (lease === undefined || dueAtMs <= nowMs) notes.push({ offset, attempts, hasExpired, dueAtMs });
      else {
        const message = Object.assign(messages.openUnread(offset), { attempts, hasExpired });
        Object.assign(message, { term: lease.term, serial: lease.serial, sinceMs: writtenMs - lease.ageMs });
        if (attempts > 1) messages.remember(message, "");
        flow.lease(message, { kind: "leased", hold: undefined }, dueAtMs);
      }
    }
    this.notes = new InheritedNotes(notes, usage);
  }

  covers(offset: number, nowMs: number): boolean {
    const { range } = this;
    return range !== undefined && offset < range.belowOffset && nowMs < range.untilMs;
  }

  /** Whether an unread offset is known to be an open message. Under the range, any but the first may have been filtered out. */
  standsFor(offset: number, nowMs: number): boolean {
    return this.notes.find(offset) !== undefined || (offset === this.progress.floor && this.covers(offset, nowMs));
  }

  /** How the next unread message will stand, if it waits for a retry or for the range's end. It is not opened. */
  preview(offset: number, nowMs: number): OpenMessage | undefined {
    const { attempts = 0, dueAtMs = -Infinity } = this.notes.find(offset) ?? {};
    const message = Object.assign(new OpenMessage(offset), { attempts, sinceMs: nowMs });
    if (dueAtMs > nowMs) return Object.assign(message, { state: DELAYED, rank: dueAtMs });
    if (!this.covers(offset, nowMs)) return undefined;
    return Object.assign(message, { state: MAYBE_LEASED, rank: this.range?.untilMs ?? 0 });
  }

  /** The first unfinished offset from `position` on that the checkpoint gives no reason to wait. */
  firstFree(position: number, nowMs: number): number {
    const { finished } = this.progress;
    const notes = this.notes[Symbol.iterator]();
    let note = notes.next();
    for (let offset = finished.nextMissing(position); ; offset = finished.nextMissing(offset + 1)) {
      while (!note.done && note.value.offset < offset) note = notes.next();
      const known = this.messages.get(offset);
      if (known !== undefined) {
        if (stateOf(known) === "ready") return offset;
      } else if (this.covers(offset, nowMs)) offset = (this.range?.belowOffset ?? 0) - 1;
      else if (note.done || note.value.offset > offset || note.value.dueAtMs <= nowMs) return offset;
    }
  }

  /** About how many unread messages the range may stand for. */
  countCovered(position: number, nowMs: number): number {
    return this.covers(position, nowMs)
      ? this.progress.finished.countMissing(position, this.range?.belowOffset ?? 0)
      : 0;
  }

  /** Gives a message that has just been opened what its note and the range say. It stays unread if it need not wait. */
  apply(message: OpenMessage, note: InheritedNote | undefined, mayBeLeased: boolean, nowMs: number): void {
    if (note !== undefined) {
      message.attempts = note.attempts;
      message.hasExpired = note.hasExpired;
      message.sinceMs = -1;
      this.messages.remember(message, "");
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
}
