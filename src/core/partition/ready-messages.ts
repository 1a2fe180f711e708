import type { Counters } from "../counters.js";
import { Hold, RISKS, type Risk } from "../lease/hold.js";
import { OwnLease, type Taker } from "../lease/lease.js";
import type { LeaseIdWriter, LeaseScope } from "../lease/lease-id.js";
import type { Message } from "../message.js";
import type { Flow, LedgerEvents } from "./flow.js";
import type { OpenMessage } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rows } from "./rows/rows.js";
import type { Rules } from "./rules.js";
import type { LeasedRuns } from "./runs/leased-runs.js";
import type { Unopened } from "./runs/unopened.js";

/** One new message is read for each retry that goes, once this many have. No more than the second number are owed. */
const RETRIES_PER_READ = 64;
const MOST_OWED = 1024;

/** A message that is set aside, as the scheduler sees it. */
export interface Candidate {
  readonly offset: number;
  readonly bytes: number;
  readonly risk: Risk;
  readonly sinceMs: number;
  /** How many of the same risk are set aside with it, itself included. */
  readonly count: number;
  readonly isLoaded: boolean;
}

/**
 * The messages of one partition that wait only for a worker. The plain ones go in turn to any stream. Those that are
 * set aside, for their size or their risk, wait for a stream that suits them, and hold up nothing.
 */
export class ReadyMessages {
  private largeLeasedAtMs = -Infinity;
  private returnedLast = false;
  private retriesSinceRead = 0;
  private awaited: OpenMessage | undefined = undefined;

  constructor(
    private readonly scope: LeaseScope,
    private readonly ids: LeaseIdWriter,
    private readonly messages: OpenMessages,
    private readonly unopened: Unopened,
    private readonly runs: Pick<LeasedRuns, "lease">,
    private readonly rows: Pick<Rows, "counts">,
    private readonly progress: Progress,
    private readonly flow: Flow,
    private readonly rules: Rules,
    private readonly counters: Counters,
    private readonly events: Pick<LedgerEvents, "isFull">,
    /** Whether the partition may give no lease at all for now. */
    private readonly isHeldBack: (nowMs: number) => boolean,
  ) {}

  /** All that wait for nothing but a worker, or for their payload. */
  get count(): number {
    return this.plainCount + this.messages.loading.size + this.dueRowCount + this.messages.setAsideCount;
  }

  /** Those that are rows. */
  get dueRowCount(): number {
    return this.rows.counts.due;
  }

  get plainCount(): number {
    return this.messages.fresh.size + this.messages.ready.size + this.unopened.count;
  }

  get setAsideCount(): number {
    return this.messages.setAsideCount;
  }

  /** Whether a message is held back because the checkpoint has no room for its finish. */
  get isCheckpointFull(): boolean {
    const next = this.messages.fresh.first;
    return next !== undefined && !this.flow.canAdmit(next.offset);
  }

  /** Whether retries have gone for a while with few new messages at hand, which must then be read to get their turn. */
  get owesNewMessages(): boolean {
    return this.retriesSinceRead >= RETRIES_PER_READ && this.messages.fresh.size < MOST_OWED;
  }

  /** Whether that has gone on for so long that other payloads must make way. */
  get owesMostNewMessages(): boolean {
    return this.retriesSinceRead >= MOST_OWED && this.owesNewMessages;
  }

  /** The set-aside message that a stream is waiting for. Its payload is fetched, and kept. */
  get awaitedOffset(): number | undefined {
    if (this.awaited?.state.kind !== "set-aside") this.awaited = undefined;
    return this.awaited?.offset;
  }

  noteRead(count: number): void {
    this.retriesSinceRead = Math.max(0, Math.min(this.retriesSinceRead, MOST_OWED) - count);
  }

  countSetAside(risk: Risk): number {
    return this.messages.setAside[risk].size;
  }

  /** When the oldest of a risk was set aside. Infinity if there is none. */
  oldestSinceMs(risk: Risk): number {
    return this.messages.setAside[risk].first?.rank ?? Infinity;
  }

  /** NaN, which fits nothing, if there is none. */
  smallestBytes(risk: Risk): number {
    return this.messages.setAside[risk].smallest?.bytes ?? Number.NaN;
  }

  /** Those that are set aside only for their size, and when one of them was last leased. */
  get large(): { readonly count: number; readonly bytes: number; readonly leasedAtMs: number } {
    const { size: count, totalBytes: bytes } = this.messages.setAside.none;
    return { count, bytes, leasedAtMs: this.largeLeasedAtMs };
  }

  await(offset: number | undefined): void {
    this.awaited = offset === undefined ? undefined : this.messages.get(offset);
  }

  /** Moves on the fresh messages that turn out to need a read, a dead letter or a stream that suits them. */
  tidy(nowMs: number): void {
    this.flow.tidy(nowMs);
  }

  /** Plain messages that could be leased now, as far as can be told without leasing them. */
  countLeasable(nowMs: number): number {
    if (this.peek(nowMs) === undefined) return 0;
    const { messages, unopened } = this;
    if (this.isCheckpointFull) return messages.ready.size;
    return messages.ready.size + messages.fresh.size + (unopened.count > 0 ? unopened.offer.followingCount : 0);
  }

  /** The size of the next plain message, or undefined if there is none. */
  nextBytes(nowMs: number): number | undefined {
    const next = this.peek(nowMs);
    return next === "unopened" ? this.unopened.nextBytes : next?.bytes;
  }

  /** Leases plain messages for as long as the stream takes them, up to `most`. Returns how many. */
  leasePlain(taker: Taker, most: number, nowMs: number): number {
    const leaseMs = taker.leaseMs(this.rules.policy);
    let count = 0;
    while (count < most) {
      const next = this.peek(nowMs);
      if (next === undefined || !taker.canTake(next === "unopened" ? this.unopened.nextBytes : next.bytes)) break;
      if (next === "unopened") {
        count += this.leaseRun(taker, most - count, leaseMs, nowMs);
        continue;
      }
      this.returnedLast = next.state.kind === "ready";
      if (!this.returnedLast) this.progress.admit(next.offset);
      this.lease(next, taker, "none", leaseMs, nowMs);
      count++;
    }
    return count;
  }

  /** Passes over the next plain message, which fits no stream. */
  setAsideNext(nowMs: number): void {
    if (this.peek(nowMs) === "unopened") this.unopened.open(1, nowMs);
    this.flow.setAside(this.peek(nowMs) as OpenMessage, nowMs);
  }

  /** Of each risk, the oldest and the smallest that is set aside. If neither fits a stream, none does. */
  candidates(nowMs: number): Candidate[] {
    const found: Candidate[] = [];
    for (const risk of this.isHeldBack(nowMs) ? [] : RISKS) {
      const { first, smallest, size: count } = this.messages.setAside[risk];
      if (first === undefined || smallest === undefined) continue;
      for (const { offset, bytes, rank: sinceMs, payload } of smallest.bytes < first.bytes
        ? [first, smallest]
        : [first])
        found.push({ offset, bytes, risk, sinceMs, count, isLoaded: payload !== undefined });
    }
    return found;
  }

  /** The candidate must be loaded. */
  leaseCandidate({ offset, risk }: Candidate, taker: Taker, nowMs: number): void {
    if (risk === "none") this.largeLeasedAtMs = nowMs;
    this.lease(this.messages.get(offset) as OpenMessage, taker, risk, taker.leaseMs(this.rules.policy), nowMs);
  }

  /** After a change of `maxAttempts`, other attempts are the last. */
  reassessRisks(): void {
    const { setAside } = this.messages;
    for (const message of [...setAside.suspect.list(), ...setAside["last-attempt"].list()])
      this.flow.setAside(message, message.rank);
  }

  /** New and returning messages alternate, so neither starves the other. */
  private peek(nowMs: number): OpenMessage | "unopened" | undefined {
    this.flow.tidy(nowMs);
    if (this.isHeldBack(nowMs)) return undefined;
    const returning = this.messages.ready.first;
    if (returning !== undefined && !this.returnedLast) return returning;
    const fresh = this.messages.fresh.first;
    if (fresh === undefined) return this.unopened.count > 0 ? "unopened" : returning;
    if (this.flow.canAdmit(fresh.offset)) return fresh;
    this.events.isFull();
    return returning;
  }

  private leaseRun(taker: Taker, most: number, leaseMs: number, nowMs: number): number {
    const { unopened } = this;
    const wanted = this.messages.ready.size > 0 ? 1 : Math.min(most, unopened.count);
    const count = this.runs.lease(unopened.offer, taker, wanted, leaseMs, nowMs);
    this.returnedLast = false;
    this.noteRead(count);
    return count;
  }

  private lease(message: OpenMessage, taker: Taker, risk: Risk, leaseMs: number, nowMs: number): void {
    const { ids, scope } = this;
    if (message.term === 0 && message.sinceMs >= 0) this.counters.timings.inBuffer.observe(nowMs - message.sinceMs);
    const serial = message.term === scope.term ? message.serial + 1 : 1;
    const hold = new Hold(taker, message.bytes, risk, nowMs, ids, message.offset, serial);
    message.term = scope.term;
    message.serial = serial;
    if (message.attempts++ > 0) this.retriesSinceRead++;
    message.wasNacked = false;
    message.sinceMs = hold.sinceMs;
    this.flow.lease(message, { kind: "leased", hold }, nowMs + leaseMs);
    const payload = message.payload as Message;
    taker.give(new OwnLease(ids, serial, scope.topic, scope.partition, payload, message.attempts, leaseMs), hold);
  }
}
