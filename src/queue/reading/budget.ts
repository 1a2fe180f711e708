import type { Usage } from "../../core/memory/usage.js";

export interface Account {
  readonly usage: Usage;
  /** Payload bytes of messages that only wait for a worker. */
  readyBytes(): number;
  /** Drops about half of its payloads. */
  shed(includeReady: boolean): void;
  /** Room may have come free. */
  wake(): void;
}

/** Reading stops here. The rest is for the fetch that brings dropped payloads back. */
const READ_SHARE = 7 / 8;
/** Bookkeeping cannot be dropped, so it may never borrow, nor fill a queue's own share. */
const FIXED_SHARE = 5 / 8;
/** Bookkeeping above this is from before queues were added, when shares were larger. */
const CROWDED_SHARE = 6 / 8;
/** A queue with less than this may read when others' bookkeeping fills the budget, as it can after queues are added. */
const SURE_SHARE = 1 / 2;
/** Less than this is not worth a visit to every entry. */
const WORTH_SHEDDING_SHARE = 1 / 16;
/** How long a queue is left alone after shedding got it nowhere. */
export const SHED_REST_MS = 250;

/** The memory of all queues. Each is sure of an equal share, and may borrow what the others leave. */
export class Budget {
  private readonly accounts = new Map<Account, { restUntilMs: number }>();
  private readonly waiting = new Set<Account>();

  constructor(readonly limitBytes: number) {}

  get shareBytes(): number {
    return this.limitBytes / Math.max(1, this.accounts.size);
  }

  get usedBytes(): number {
    let bytes = 0;
    for (const { usage } of this.accounts.keys()) bytes += usage.totalBytes;
    return bytes;
  }

  open(account: Account): void {
    this.accounts.set(account, { restUntilMs: 0 });
  }

  close(account: Account): void {
    this.accounts.delete(account);
    this.waiting.delete(account);
  }

  /** Whether a queue may take in payloads, after dropping others if need be. If not, it is woken later. */
  makeRoom(account: Account, nowMs: number): boolean {
    if (this.hasRoom) return true;
    if (account.usage.totalBytes < this.shareBytes * READ_SHARE) {
      const borrower = [...this.accounts.keys()].reduce((a, b) => (b.usage.totalBytes > a.usage.totalBytes ? b : a));
      this.shed(borrower, true, nowMs);
    } else if (account.usage.payloadBytes - account.readyBytes() > this.shareBytes * WORTH_SHEDDING_SHARE) {
      this.shed(account, false, nowMs);
    }
    if (this.hasRoom || this.isCrowdedOut(account)) return true;
    this.waiting.add(account);
    return false;
  }

  /** Whether a queue may take on more messages to keep track of. */
  allowsMoreEntries({ usage }: Account): boolean {
    return usage.fixedBytes < this.shareBytes * FIXED_SHARE;
  }

  /** To be called after memory has been given back. */
  wakeWaiting(): void {
    if (this.waiting.size === 0 || !this.hasRoom) return;
    for (const account of this.waiting) account.wake();
    this.waiting.clear();
  }

  private get hasRoom(): boolean {
    return this.usedBytes < this.limitBytes * READ_SHARE;
  }

  private isCrowdedOut(account: Account): boolean {
    if (account.usage.totalBytes >= this.shareBytes * SURE_SHARE) return false;
    let fixedBytes = 0;
    for (const { usage } of this.accounts.keys()) fixedBytes += usage.fixedBytes;
    return fixedBytes > this.limitBytes * CROWDED_SHARE;
  }

  private shed(account: Account, includeReady: boolean, nowMs: number): void {
    const state = this.accounts.get(account);
    if (state === undefined || nowMs < state.restUntilMs) return;
    const before = account.usage.totalBytes;
    account.shed(includeReady);
    account.wake();
    if (before - account.usage.totalBytes < (this.shareBytes * WORTH_SHEDDING_SHARE) / 2)
      state.restUntilMs = nowMs + SHED_REST_MS;
  }
}
