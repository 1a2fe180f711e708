import type { Ledger } from "../partition/ledger.js";
import type { SuspectLimit } from "../partition/payloads.js";
import type { Hunger } from "../scheduling/scheduler.js";
import { COST_BYTES } from "./usage.js";

const KIB = 1024;
export const MIN_FETCH_BYTES = 16 * KIB;
const MAX_READ_AHEAD_BYTES = 1024 * KIB;
/**
 * Messages kept decoded and ready, over all partitions. They cover the wait for the next fetch. With
 * more, each lives through a garbage collection, which costs more than the rest of its bookkeeping.
 */
const READY_MESSAGES = 2048;
/** The most of a queue's share that they take. */
const READY_SHARE = 1 / 32;
const MIN_READY_EACH = 8;
const BUSY_SHARE = 1 / 8;
/** With fewer keys than this free to go, a partition is read on in search of others. */
const FEW_READY = 8;
/** How far a queue reads past large messages in search of one that fits, and how far each partition may anyway. */
const MAX_LARGE = { count: 1000, bytes: 64 * KIB * KIB };
const MIN_LARGE_EACH = 2;
/**
 * Suspects stay rows while this much of a queue's share is set aside with their risk. At the bound, all rows that
 * become messages again have a sixteenth between them, and suspects that cannot go must leave most of it to the rest.
 */
const SUSPECT_SHARE = 1 / 128;
const MIN_SUSPECTS_EACH = 4;
/** Up to this many suspects, only their number counts, and not their size. */
const FEW_SUSPECTS = 64;
/** A partition's large messages count as stuck when none has gone for this long. */
const STUCK_MS = 1000;
/** Payloads are fetched again ahead of need only while a partition has fewer set aside than this. */
const FEW_SET_ASIDE = 16;
/** What the rows of a queue's `delay` take of its share, and how many make a block in one partition. */
const WINDOW_SHARE = 1 / 16;
const WINDOW_BLOCK = { least: 8, most: 1024 };

/**
 * How much a read matters. Something waits for a `needed` one, so other payloads make way for it. One `ahead`
 * only uses room that is free, so that no two partitions can push each other out for ever.
 */
export type Urgency = "needed" | "ahead";

/** What the queue's workers want, as the scheduler found it. */
export interface Demand {
  readonly hasWorkers: boolean;
  /** "none" while any partition has a plain message to give. */
  readonly hunger: Hunger;
  /** What all partitions have set aside for its size. */
  readonly large: { readonly count: number; readonly bytes: number };
  /** Whether a dead letter could be written now, and none is at hand. */
  readonly wantsDeadLetter: boolean;
}

/** Which reads each partition of a queue wants, and how far ahead of the workers. */
export class ReadAhead {
  readonly bytes: number;
  readonly fetchBytes: number;
  /** How many suspects of one risk each partition reads past, in search of one that can go. */
  readonly suspects: SuspectLimit;
  /** See `DelayWindow`. */
  readonly blockMessages: number;
  /** A queue that leases this many in a moment gets little from having messages decoded ahead. */
  readonly busyLeases: number;
  private readonly readyEach: number;

  constructor(
    shareBytes: number,
    partitions: number,
    private readonly demand: Demand,
  ) {
    this.bytes = Math.min(MAX_READ_AHEAD_BYTES, shareBytes / 4 / Math.max(1, partitions));
    this.fetchBytes = Math.floor(Math.max(MIN_FETCH_BYTES, this.bytes));
    const ready = Math.min(READY_MESSAGES, (shareBytes * READY_SHARE) / COST_BYTES.openMessage);
    this.readyEach = Math.max(MIN_READY_EACH, ready / Math.max(1, partitions));
    this.busyLeases = ready * BUSY_SHARE;
    const suspects = (shareBytes * SUSPECT_SHARE) / COST_BYTES.openMessage / Math.max(1, partitions);
    const count = Math.min(MAX_LARGE.count, Math.max(MIN_SUSPECTS_EACH, Math.floor(suspects)));
    this.suspects = { count, bytes: MAX_LARGE.bytes / Math.max(1, partitions), least: Math.min(FEW_SUSPECTS, count) };
    const block = (shareBytes * WINDOW_SHARE) / COST_BYTES.row / 2 / Math.max(1, partitions);
    this.blockMessages = Math.min(WINDOW_BLOCK.most, Math.max(WINDOW_BLOCK.least, block));
  }

  /** For payloads that were dropped. Without `mayReopen`, none is fetched for a row. */
  again(
    ledger: Ledger,
    mayReopen: boolean,
    nowMs: number,
  ): { readonly offset: number; readonly urgency: Urgency } | undefined {
    const { payloads } = ledger;
    const urgent =
      payloads.missingAwaitedOffset ?? (this.demand.wantsDeadLetter ? payloads.missingDeadLetterOffset : undefined);
    const offset = urgent ?? (mayReopen ? payloads.missingOffset : payloads.missingOpenOffset);
    if (offset === undefined) {
      const upcoming = mayReopen ? payloads.upcomingOffset(this.fetchBytes) : undefined;
      return upcoming === undefined ? undefined : { offset: upcoming, urgency: "ahead" };
    }
    if (urgent !== undefined || this.isStarving(ledger, true, nowMs)) return { offset, urgency: "needed" };
    return this.hasFewReturned(ledger) ? { offset, urgency: "ahead" } : undefined;
  }

  /** How much to ask for when an offset is read again. What lies between scattered messages is of no use. */
  fetchBytesAgain({ payloads }: Ledger, offset: number): number {
    return payloads.isLone(offset, this.fetchBytes) ? MIN_FETCH_BYTES : this.fetchBytes;
  }

  /** For messages that have not been read. */
  forward(ledger: Ledger, nowMs: number): Urgency | undefined {
    const { payloads, ready } = ledger;
    if (this.mustReadOn(ledger, nowMs)) return "needed";
    if (ready.isCheckpointFull || ledger.schedule.window.restsForMs > 0) return undefined;
    if (payloads.missingOffset === undefined && this.isStarving(ledger, false, nowMs)) return "needed";
    if (ready.count === 0 && ledger.intake.position < ledger.stayers.readsBelow) return "ahead";
    if (ready.owesNewMessages && ledger.ordering !== "partition") return ready.owesMostNewMessages ? "needed" : "ahead";
    // Suspects do not count, since they may go only one at a time while streams have room for all else.
    // Nor do rows, which are not at hand.
    const count = ready.count - ready.dueRowCount - ready.setAsideCount + ready.large.count;
    const readyBytes = payloads.readyBytes + (count - ready.plainCount) * COST_BYTES.openMessage;
    if (readyBytes + payloads.passedOverBytes < this.bytes) return "ahead";
    // With no worker, only reading on can tell whether all that is left waits for a schedule.
    const isWanted = this.demand.hasWorkers || (count === 0 && ledger.schedule.count > 0);
    const isSearching = ledger.ordering === "key" && isWanted && count < FEW_READY;
    return isSearching && readyBytes < this.bytes && ready.large.count === 0 ? "ahead" : undefined;
  }

  /** Whether more should be decoded now, for a partition that is to have `count` messages at hand. */
  wantsPiece(ledger: Ledger, count: number, nowMs: number): boolean {
    const { plainCount, owesNewMessages } = ledger.ready;
    const hasEnough = plainCount >= Math.max(count, this.readyEach) && !owesNewMessages;
    if (hasEnough || ledger.schedule.window.restsForMs > 0) return this.mustReadOn(ledger, nowMs);
    // What is about to be leased is no read-ahead, unless it may turn out to wait behind a key.
    return (plainCount < count && ledger.counts.parked === 0) || this.forward(ledger, nowMs) !== undefined;
  }

  /** What is set aside must not hold back the rows, since most of those could go to any stream. */
  private hasFewReturned({ payloads, ready }: Ledger): boolean {
    if (ready.dueRowCount > 0) return payloads.returnedPlainBytes < this.bytes && ready.large.count < MAX_LARGE.count;
    return payloads.returnedBytes < this.bytes && ready.setAsideCount < FEW_SET_ASIDE;
  }

  /** Whether a stream has room, and only reading this partition further can tell if it has anything for it. */
  private isStarving({ ready, ordering, intake, progress }: Ledger, isOpen: boolean, nowMs: number): boolean {
    const { hunger, large: all } = this.demand;
    if (hunger === "none" || (ready.plainCount > 0 && !ready.isCheckpointFull)) return false;
    if (!isOpen && ordering === "partition" && intake.position > progress.floor) return false;
    const { count, leasedAtMs } = ready.large;
    if (count === 0) return true;
    const mayReadPast =
      isOpen || count < MIN_LARGE_EACH || (all.count < MAX_LARGE.count && all.bytes < MAX_LARGE.bytes);
    return mayReadPast && (hunger === "unfed" || nowMs >= leasedAtMs + STUCK_MS);
  }

  /** For what a checkpoint has left unread, whatever the workers want. */
  private mustReadOn(ledger: Ledger, nowMs: number): boolean {
    return ledger.hasUnknownKeys(nowMs) || (this.demand.wantsDeadLetter && ledger.payloads.hasUnreadDeadLetter);
  }
}
