import type { Urgency } from "./read-ahead.js";
import type { Usage } from "./usage.js";

/** One queue, as the planner sees it. */
export interface Account {
  readonly usage: Usage;
}

/** Memory for one read: room that is reserved while it is out, or its result until that has been decoded. */
export interface Allotment {
  readonly account: Account;
  readonly bytes: number;
}

/**
 * `idle` payloads are those that nothing is about to use, and are not fetched again until something is. With `all`,
 * ready ones go too, and what has been fetched and not decoded.
 */
export type Depth = "idle" | "all";

export interface Drop {
  readonly kind: "drop";
  readonly account: Account;
  readonly depth: Depth;
  /** At least this much should be freed. */
  readonly bytes: number;
}

/** After a `drop` has been carried out, the same question is asked again. */
export type Step = { readonly kind: "go" } | { readonly kind: "wait"; readonly untilMs: number } | Drop;

export interface Question {
  readonly account: Account;
  /**
   * - `start`: may a read of about `bytes` be sent?
   * - `keep`: may a result of `bytes` be kept?
   * - `trim`: a batch of `bytes` has been decoded, in whole or in part. Is the budget still kept?
   */
  readonly kind: "start" | "keep" | "trim";
  readonly bytes: number;
  readonly urgency: Urgency;
}

interface Standing {
  fetchedBytes: number;
  reservations: number;
  /** Until then its ready payloads stay, so that what it needed can be used before another queue pushes it out. */
  keepsReadyUntilMs: number;
  /** The size of the last result that it keeps in that way. */
  keptBytes: number;
  /** Until then it is not asked for idle payloads, as it had few the last time. */
  restsUntilMs: number;
}

/** Reads start only under this share of the budget. The rest is for decoding what they bring. */
const READ_SHARE = 7 / 8;
/** Dropping visits every message, so it frees at least this much of the budget. */
const DROP_SHARE = 1 / 4;
const FUTILE_DROP_SHARE = 1 / 64;
/** Of a queue's share: its bookkeeping cannot be dropped, so that may never borrow, nor fill the share. */
const BOOKKEEPING_SHARE = 5 / 8;
/** The same for a partition that has less than its part of `SURE_SHARE`, so that no other can crowd it out. */
const MOST_BOOKKEEPING_SHARE = 6 / 8;
/** Between the two, for rows that become messages again. They always get the difference, however many rows there are. */
const REOPENING_SHARE = 11 / 16;
const SURE_SHARE = 1 / 8;
/** A reservation ends after this long, so that a broker that does not answer holds no memory. */
const RESERVATION_MS = 500;
const KEEP_READY_MS = 500;
const REST_MS = 250;
const RETRY_MS = 50;
const GO: Step = { kind: "go" };

/**
 * Decides what all queues of a server read, keep and drop.
 *
 * - Payloads, results and bookkeeping stay within the budget and one batch: the largest result does not count.
 * - Bookkeeping counts for three quarters of the budget at most, and all else can be dropped. So whatever is open
 *   can always be read.
 * - A queue may borrow what others leave. Needed reads take turns, and the largest user makes way first, so each
 *   queue can always use its share.
 */
export class MemoryPlanner {
  private readonly accounts = new Map<Account, Standing>();
  private readonly results = new Set<Allotment>();
  /** Each with its end, the oldest first. */
  private readonly reservations = new Map<Allotment, number>();
  private reservedBytes = 0;
  /** The queues whose needed read has no room, in the order in which they get it. */
  private readonly waiting = new Map<Account, { bytes: number; askedAtMs: number }>();

  constructor(readonly limitBytes: number) {}

  get shareBytes(): number {
    return this.limitBytes / Math.max(1, this.accounts.size);
  }

  open(account: Account): void {
    this.accounts.set(account, {
      fetchedBytes: 0,
      reservations: 0,
      keepsReadyUntilMs: -Infinity,
      keptBytes: 0,
      restsUntilMs: -Infinity,
    });
  }

  close(account: Account): void {
    for (const allotment of [...this.results, ...this.reservations.keys()])
      if (allotment.account === account) this.release(allotment);
    this.accounts.delete(account);
    this.waiting.delete(account);
  }

  usedBytes(account: Account): number {
    return account.usage.bookkeepingBytes + this.droppableBytes(account);
  }

  /** Whether a partition may take on more to keep track of. `partitionBytes` is what it has added since its checkpoint. */
  mayOpenMore({ usage }: Account, partitionBytes: number, partitions: number): boolean {
    const { shareBytes } = this;
    const { bookkeepingBytes, addedBytes } = usage;
    // Queues that came first, when shares were larger, may have taken the room already.
    const isRoomLeft = this.allBookkeeping() < this.limitBytes * MOST_BOOKKEEPING_SHARE;
    if (isRoomLeft && bookkeepingBytes < shareBytes * BOOKKEEPING_SHARE) return true;
    // What came from a checkpoint cannot finish until it has been read, so it must not keep itself from being read.
    if (addedBytes < shareBytes * SURE_SHARE) return true;
    const hasLittle = partitionBytes < (shareBytes * SURE_SHARE) / partitions;
    return hasLittle && bookkeepingBytes < shareBytes * MOST_BOOKKEEPING_SHARE;
  }

  /** How much more bookkeeping surely has room. */
  roomToOpen({ usage }: Account): number {
    const ownBytes = this.shareBytes * BOOKKEEPING_SHARE - usage.bookkeepingBytes;
    return Math.max(0, Math.min(ownBytes, this.limitBytes * MOST_BOOKKEEPING_SHARE - this.allBookkeeping()));
  }

  /** Whether the bookkeeping has room for rows to become messages again. */
  mayReopen({ usage }: Account): boolean {
    const { bookkeepingBytes, rowBytes } = usage;
    const mostRowBytes = this.shareBytes * BOOKKEEPING_SHARE;
    return bookkeepingBytes - Math.max(0, rowBytes - mostRowBytes) < this.shareBytes * REOPENING_SHARE;
  }

  /** How much bookkeeping the rows that are opened ahead of their turn may take together. 0 while there is no room. */
  aheadBytes(account: Account): number {
    if (!this.hasSpareRoom() || !this.mayReopen(account)) return 0;
    const { shareBytes } = this;
    return shareBytes * REOPENING_SHARE - Math.min(account.usage.rowBytes, shareBytes * BOOKKEEPING_SHARE);
  }

  /** The least that `aheadBytes` gives while there is room. That much is not shrunk again. */
  get sparedBytes(): number {
    return this.shareBytes * (REOPENING_SHARE - BOOKKEEPING_SHARE);
  }

  /** Whether payloads that are not needed yet may be taken from a result. */
  hasSpareRoom(): boolean {
    return this.total() - this.largestResult() < this.limitBytes * READ_SHARE;
  }

  reserve(account: Account, bytes: number, nowMs: number): Allotment {
    const allotment = { account, bytes };
    if (!this.accounts.has(account)) return allotment;
    this.reservations.set(allotment, nowMs + RESERVATION_MS);
    this.reservedBytes += bytes;
    this.standing(account).reservations++;
    return allotment;
  }

  /** Counts a result, after a `keep` that said go. */
  hold(account: Account, bytes: number): Allotment {
    const allotment = { account, bytes };
    if (!this.accounts.has(account)) return allotment;
    this.results.add(allotment);
    this.standing(account).fetchedBytes += bytes;
    return allotment;
  }

  release(allotment: Allotment | undefined): void {
    if (allotment === undefined) return;
    if (this.results.delete(allotment)) this.standing(allotment.account).fetchedBytes -= allotment.bytes;
    else if (this.reservations.delete(allotment)) {
      this.reservedBytes -= allotment.bytes;
      this.standing(allotment.account).reservations--;
    }
  }

  /** The queue whose needed read is next to get room, if one waits. */
  get firstWaiting(): Account | undefined {
    return this.waiting.size === 0 ? undefined : this.waiting.keys().next().value;
  }

  /** `made` has the drops that this question has led to so far. */
  decide(question: Question, made: readonly Drop[], nowMs: number): Step {
    const { account, kind, urgency } = question;
    // A queue can fail, and be closed, while it drops.
    if (!this.accounts.has(account)) return { kind: "wait", untilMs: Infinity };
    const waiter = kind === "start" ? this.waiting.get(account) : undefined;
    // Each of its partitions asks in the same turn, and one refusal stands for all.
    if (waiter?.askedAtMs === nowMs && question.bytes >= waiter.bytes && made.length === 0)
      return { kind: "wait", untilMs: nowMs + RETRY_MS };
    this.expire(nowMs);
    // One read at a time is all that a queue can need at others' cost.
    if (kind === "start" && urgency === "needed" && this.standing(account).reservations > 0) {
      const step = this.decide({ ...question, urgency: "ahead" }, made, nowMs);
      return step.kind === "wait" ? { kind: "wait", untilMs: nowMs + RETRY_MS } : step;
    }
    const excess = kind === "start" ? this.excessOfStart(question) : this.excessOfResult(question, nowMs);
    if (excess <= 0) {
      if (kind === "start" && urgency === "needed") this.waiting.delete(account);
      if (kind === "keep" && urgency === "needed") this.keepReady(account, question.bytes, nowMs);
      return GO;
    }
    const drop = this.chooseDrop(question, excess, made, nowMs);
    if (drop !== undefined) return drop;
    if (kind === "trim") return GO;
    if (urgency === "ahead") return { kind: "wait", untilMs: Infinity };
    if (kind === "start") this.waiting.set(account, { bytes: question.bytes, askedAtMs: nowMs });
    return { kind: "wait", untilMs: nowMs + RETRY_MS };
  }

  dropped({ account, depth }: Drop, freedBytes: number, nowMs: number): void {
    if (this.accounts.has(account) && depth === "idle" && freedBytes < this.limitBytes * FUTILE_DROP_SHARE)
      this.standing(account).restsUntilMs = nowMs + REST_MS;
  }

  private keepReady(account: Account, bytes: number, nowMs: number): void {
    const standing = this.standing(account);
    standing.keptBytes = bytes;
    standing.keepsReadyUntilMs = nowMs + KEEP_READY_MS;
  }

  /** How far a result of this size would put the budget over. A read ahead gets no allowance for one batch. */
  private excessOfResult({ kind, bytes, urgency }: Question, nowMs: number): number {
    const excess = this.total() + (kind === "keep" ? bytes : 0) - this.limitBytes;
    if (excess <= 0 || urgency === "ahead") return excess;
    // A batch that has been decoded and cannot be dropped yet is still the one batch. Reads that started beside it need their room.
    let batchBytes = Math.max(bytes, this.largestResult());
    for (const { keptBytes, keepsReadyUntilMs } of this.accounts.values())
      if (nowMs < keepsReadyUntilMs) batchBytes = Math.max(batchBytes, keptBytes);
    return excess - batchBytes;
  }

  /** The same for a read that is to start, with the reads that are out and those that have waited longer. */
  private excessOfStart({ account, bytes, urgency }: Question): number {
    const coming = [bytes];
    for (const [other, waiter] of this.waiting) {
      if (other === account && urgency === "needed") break;
      coming.push(waiter.bytes);
    }
    const excess =
      coming.reduce((sum, each) => sum + each, this.total() + this.reservedBytes) - this.limitBytes * READ_SHARE;
    if (excess <= 0 || urgency === "ahead") return excess;
    for (const allotment of this.reservations.keys()) coming.push(allotment.bytes);
    return excess - coming.reduce((most, each) => Math.max(most, each), this.largestResult());
  }

  /** Ends the reservations whose time is up, and forgets the queues that have stopped asking. */
  private expire(nowMs: number): void {
    for (const [allotment, untilMs] of this.reservations) {
      if (untilMs > nowMs) break;
      this.release(allotment);
    }
    for (const [account, { askedAtMs }] of this.waiting)
      if (nowMs > askedAtMs + 4 * RETRY_MS) this.waiting.delete(account);
  }

  /** Idle payloads go first, and the largest user's first of all. */
  private chooseDrop(
    { kind, urgency }: Question,
    excess: number,
    made: readonly Drop[],
    nowMs: number,
  ): Drop | undefined {
    const isPressing = kind === "trim" || urgency === "needed";
    const users = [...this.accounts.keys()]
      .filter((account) => this.droppableBytes(account) > 0)
      .sort((a, b) => this.usedBytes(b) - this.usedBytes(a));
    const find = (depth: Depth, isAllowed: (standing: Standing) => boolean): Account | undefined =>
      users.find(
        (account) =>
          isAllowed(this.standing(account)) && !made.some((drop) => drop.account === account && drop.depth === depth),
      );
    const idle = find("idle", ({ restsUntilMs }) => (isPressing && kind !== "start") || nowMs >= restsUntilMs);
    if (idle !== undefined)
      return { kind: "drop", account: idle, depth: "idle", bytes: excess + this.limitBytes * DROP_SHARE };
    if (!isPressing) return undefined;
    const ready =
      find("all", ({ keepsReadyUntilMs }) => nowMs >= keepsReadyUntilMs) ??
      (kind === "trim" ? find("all", () => true) : undefined);
    return ready && { kind: "drop", account: ready, depth: "all", bytes: excess };
  }

  private allBookkeeping(): number {
    let bytes = 0;
    for (const { usage } of this.accounts.keys()) bytes += usage.bookkeepingBytes;
    return bytes;
  }

  private total(): number {
    let bytes = Math.min(this.allBookkeeping(), this.limitBytes * MOST_BOOKKEEPING_SHARE);
    for (const [{ usage }, { fetchedBytes }] of this.accounts) bytes += usage.payloadBytes + fetchedBytes;
    return bytes;
  }

  private largestResult(): number {
    let largest = 0;
    for (const { bytes } of this.results) largest = Math.max(largest, bytes);
    return largest;
  }

  private droppableBytes(account: Account): number {
    return account.usage.payloadBytes + (this.accounts.get(account)?.fetchedBytes ?? 0);
  }

  private standing(account: Account): Standing {
    return this.accounts.get(account) as Standing;
  }
}
