import type { Board } from "../board.js";
import { TokenBucket } from "../collections/token-bucket.js";
import type { LeaseRef } from "../lease/lease-id.js";
import type { Stream } from "../lease/stream.js";
import { type Entry, State, UNKNOWN_TERM } from "../partition/entry.js";
import type { Ledger } from "../partition/ledger.js";
import { type Backoff, backoffMs, type Random } from "../policy.js";
import type { Dispatcher } from "./dispatcher.js";

export type Refusal = "stale-epoch" | "leased-again" | "expired" | "finished" | "max-lease" | "checkpoint-full";

export type Nack =
  | { readonly action: "retry"; readonly error: string; readonly delayMs?: number | undefined }
  | { readonly action: "reject"; readonly error: string }
  | { readonly action: "release" };

const BRAKE_TOKENS = 20;
const BRAKE_REFILL_MS = 60_000;
const DEAD_LETTER_BACKOFF: Backoff = { initialMs: 500, maxMs: 30_000, multiplier: 2 };

/** The ways in which a lease ends, and what then becomes of its message. */
export class Settler {
  /** Spent by each message that runs out of attempts, so that an outage cannot dead-letter a whole topic. */
  private readonly brake = new TokenBucket(BRAKE_TOKENS, 1 / BRAKE_REFILL_MS);
  /** Whether the last message that ran out of attempts was kept back by the brake. */
  braking = false;

  constructor(
    private readonly board: Board,
    private readonly dispatcher: Dispatcher,
    private readonly random: Random,
  ) {}

  ack(ledger: Ledger, ref: LeaseRef, nowMs: number): Refusal | undefined {
    if (ref.scope.epoch !== ledger.lineage.epoch) return "stale-epoch";
    const entry = ledger.entries.get(ref.offset);
    if (entry === undefined && ledger.progress.finished.has(ref.offset)) return undefined;
    if (entry !== undefined && isSuperseded(entry, ref)) return "leased-again";
    // Only a lease of an earlier owner can be unknown to the checkpoint's arithmetic.
    if (ref.scope.term !== ledger.lineage.term && !ledger.canAdmit(ref.offset)) return "checkpoint-full";
    if (entry !== undefined) this.settle(entry, nowMs);
    this.board.timings.attempts.observe(entry?.attempts || 1);
    ledger.finish(ref.offset);
    this.board.outcomes.acked++;
    this.brake.add(1);
    this.braking = false;
    return undefined;
  }

  nack(ledger: Ledger, ref: LeaseRef, nack: Nack, nowMs: number): Refusal | undefined {
    const entry = this.findLive(ledger, ref, nowMs);
    if (typeof entry === "string") return this.wasSettled(ledger, ref, entry) ? undefined : entry;
    this.settle(entry, nowMs);
    entry.wasNacked = true;
    if (nack.action === "release") {
      entry.attempts--;
      if (ledger.retried.has(entry)) this.board.changed.add(ledger);
      ledger.offer(entry);
      return undefined;
    }
    this.board.outcomes.nacked++;
    ledger.remember(entry, nack.error || `attempt ${entry.attempts} was nacked, with no error given`);
    if (nack.action === "reject" || this.isExhausted(entry, nowMs)) this.doom(entry);
    else this.delay(entry, nack.delayMs ?? backoffMs(this.board.policy.backoff, entry.attempts, this.random), nowMs);
    return undefined;
  }

  extend(ledger: Ledger, ref: LeaseRef, durationMs: number, nowMs: number): Refusal | undefined {
    const entry = this.findLive(ledger, ref, nowMs);
    if (typeof entry === "string") return entry;
    const latestMs = entry.leasedAtMs + this.board.policy.maxLeaseMs;
    ledger.lanes.move(entry, State.Leased, Math.min(nowMs + durationMs, latestMs));
    if (entry.holder !== undefined) this.trust(entry.holder);
    return nowMs + durationMs > latestMs ? "max-lease" : undefined;
  }

  /** When `advance` next has something to do. Infinity for never. */
  get nextDueMs(): number {
    return Math.min(this.board.leased.peek()?.rank ?? Infinity, this.board.delayed.peek()?.rank ?? Infinity);
  }

  /** Expires the leases and ends the delays that are due. */
  advance(nowMs: number): void {
    const { leased, delayed } = this.board;
    for (let entry = leased.peek(); entry !== undefined && entry.rank <= nowMs; entry = leased.peek()) {
      this.expire(entry, `the lease of attempt ${entry.attempts} expired`, nowMs);
    }
    for (let entry = delayed.peek(); entry !== undefined && entry.rank <= nowMs; entry = delayed.peek()) {
      entry.ledger.offer(entry);
    }
  }

  /** Ends the leases of a stream whose worker has gone. Their attempts count. */
  releaseAll(stream: Stream, nowMs: number): void {
    const held = stream.held === 0 ? [] : [...this.board.leased].filter(({ holder }) => holder === stream);
    for (const entry of held) this.expire(entry, `the worker disconnected during attempt ${entry.attempts}`, nowMs);
  }

  /** Ties one of a stream's `away` leases to its entry, or ends it if it is no longer live. */
  adopt(ledger: Ledger, ref: LeaseRef, leaseId: string, stream: Stream, nowMs: number): void {
    const entry = this.findLive(ledger, ref, nowMs);
    if (typeof entry === "string") {
      this.endAway(stream, leaseId, this.wasSettled(ledger, ref, entry) ? "settled" : "lost", nowMs);
      return;
    }
    const { holder } = entry;
    // A stream that has ended only looks on, and gives way to the worker's new one.
    if (stream.closed && holder?.closed === false) {
      this.endAway(stream, leaseId, "settled", nowMs);
      return;
    }
    const alone = stream.alone === leaseId || holder?.alone === leaseId;
    if (holder === stream) stream.moveAway(entry);
    else if (holder !== undefined) {
      holder.free(entry);
      this.dispatcher.review(holder);
    }
    entry.leasedBytes = entry.payload?.bytes ?? Math.max(entry.leasedBytes, stream.away.get(leaseId)?.bytes ?? 0);
    entry.holder = stream;
    stream.bringBack(entry);
    if (alone) stream.alone = leaseId;
    this.dispatcher.review(stream);
  }

  endAway(stream: Stream, leaseId: string, how: "settled" | "expired" | "lost", nowMs: number): void {
    const away = stream.away.get(leaseId);
    if (away === undefined) return;
    stream.freeAway(leaseId);
    if (how === "expired") stream.noteExpiry(away.leasedAtMs, nowMs);
    if (how === "settled") this.trust(stream);
    else this.tellLost(stream, leaseId);
  }

  /** Closes a ledger. Its live leases are lost, unless they go on elsewhere and `moved` is there to follow them. */
  close(ledger: Ledger, moved?: (entry: Entry, stream: Stream) => void): void {
    for (const entry of ledger.entries.values()) {
      if (entry.state !== State.Leased || entry.holder === undefined) continue;
      if (moved === undefined) this.lose(entry);
      else moved(entry, entry.holder);
    }
    ledger.close();
  }

  /** The next dead letter to write. `deadLetterWritten` or `deadLetterRefused` must follow. */
  takeDeadLetter(): Entry | undefined {
    const entry = this.board.doomed.peek();
    entry?.ledger.lanes.move(entry, State.Writing, 0);
    return entry;
  }

  /** Only now, with Kafka's confirmation, may the commit pass the message. */
  deadLetterWritten(entry: Entry): void {
    if (entry.state !== State.Writing) return;
    entry.ledger.finish(entry.offset);
    this.board.outcomes.deadLettered++;
  }

  deadLetterRefused(entry: Entry, nowMs: number): void {
    if (entry.state !== State.Writing) return;
    entry.failedWrites = (entry.failedWrites ?? 0) + 1;
    this.delay(entry, backoffMs(DEAD_LETTER_BACKOFF, entry.failedWrites, this.random), nowMs);
  }

  private wasSettled(ledger: Ledger, ref: LeaseRef, refusal: Refusal): boolean {
    return refusal === "finished" || (refusal === "expired" && ledger.entries.get(ref.offset)?.wasNacked === true);
  }

  private findLive(ledger: Ledger, ref: LeaseRef, nowMs: number): Entry | Refusal {
    if (ref.scope.epoch !== ledger.lineage.epoch) return "stale-epoch";
    if (ledger.progress.finished.has(ref.offset)) return "finished";
    let entry = ledger.entries.get(ref.offset);
    if (entry === undefined && ref.offset >= ledger.position && ledger.isCovered(ref.offset, nowMs)) {
      if (!ledger.canAdmit(ref.offset)) return "checkpoint-full";
      entry = ledger.open(ref.offset);
      ledger.progress.admit(ref.offset);
      ledger.cover(entry, nowMs);
    }
    if (entry === undefined) return "expired";
    if (isSuperseded(entry, ref)) return "leased-again";
    if (entry.state !== State.Leased) return "expired";
    if (entry.term === UNKNOWN_TERM) {
      // The first to speak for a message under the blanket is taken to be its holder.
      entry.term = ref.scope.term;
      entry.serial = ref.serial;
      entry.attempts = Math.max(1, entry.attempts);
    }
    return entry;
  }

  private expire(entry: Entry, why: string, nowMs: number): void {
    if (entry.term === UNKNOWN_TERM) {
      entry.ledger.offer(entry);
      return;
    }
    const stream = entry.holder;
    stream?.noteExpiry(entry.leasedAtMs, nowMs);
    this.lose(entry);
    if (stream !== undefined && stream.heapIndex >= 0) this.dispatcher.sendToBack(stream);
    this.board.outcomes.expired++;
    entry.hasExpired = true;
    entry.ledger.remember(entry, why);
    if (this.isExhausted(entry, nowMs)) this.doom(entry);
    else entry.ledger.offer(entry);
  }

  /** Takes a lease from its stream, which is told. */
  lose(entry: Entry): void {
    const stream = entry.holder;
    if (stream === undefined) return;
    stream.free(entry);
    this.tellLost(stream, entry.leaseId);
  }

  private tellLost(stream: Stream, leaseId: string): void {
    stream.tellLost(leaseId);
    if (!stream.closed) this.dispatcher.news.add(stream);
    this.dispatcher.review(stream);
  }

  private settle(entry: Entry, nowMs: number): void {
    if (entry.state === State.Leased) this.board.timings.atWorker.observe(nowMs - entry.leasedAtMs);
    const stream = entry.holder;
    if (stream === undefined) return;
    entry.holder = undefined;
    stream.free(entry);
    this.trust(stream);
  }

  private trust(stream: Stream): void {
    stream.silentRounds = 0;
    this.dispatcher.review(stream);
  }

  private isExhausted({ attempts }: Entry, nowMs: number): boolean {
    const { maxAttempts, outageBrake } = this.board.policy;
    if (maxAttempts === 0 || attempts < maxAttempts) return false;
    if (!outageBrake) return true;
    this.braking = this.brake.available(nowMs) === 0;
    if (!this.braking) this.brake.add(-1);
    return !this.braking;
  }

  private doom(entry: Entry): void {
    entry.failedWrites = 0;
    entry.ledger.offer(entry);
  }

  private delay(entry: Entry, delayMs: number, nowMs: number): void {
    if (delayMs === 0) entry.ledger.offer(entry);
    else entry.ledger.lanes.move(entry, State.Delayed, nowMs + delayMs);
  }
}

/** Whether a later lease than `ref` is known for the message. */
function isSuperseded(entry: Entry, { scope, serial }: LeaseRef): boolean {
  return entry.term > 0 && (entry.term !== scope.term || entry.serial !== serial);
}
