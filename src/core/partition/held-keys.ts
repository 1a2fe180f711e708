import type { LeaseRef } from "../lease/lease-id.js";
import type { Flow, LedgerEvents } from "./flow.js";
import type { KeyLine } from "./key-line.js";
import type { KeyOrder } from "./key-order.js";
import type { OpenMessages } from "./open-messages.js";

export interface HeldKey {
  /** The epoch and the offset of its lease. */
  readonly id: string;
  readonly keyHash: number;
  readonly untilMs: number;
}

/** After a Seek, makes each key wait for the job that a worker may still be running on it. */
export class HeldKeys {
  private readonly held = new Map<string, { readonly line: KeyLine; readonly untilMs: number }>();

  constructor(
    private readonly epoch: number,
    private readonly messages: OpenMessages,
    private readonly keys: KeyOrder,
    private readonly flow: Flow,
    private readonly events: LedgerEvents,
  ) {}

  /** The keys under live leases, of this epoch or an earlier one. For the ledger that replaces this one. */
  list(): HeldKey[] {
    const own = this.messages.leased
      .list()
      .flatMap(({ line, offset, rank }) =>
        line ? [{ id: `${this.epoch} ${offset}`, keyHash: line.hash, untilMs: rank }] : [],
      );
    return own.concat([...this.held].map(([id, { line, untilMs }]) => ({ id, keyHash: line.hash, untilMs })));
  }

  /** Before anything is leased. */
  hold(keys: readonly HeldKey[]): void {
    for (const { id, keyHash, untilMs } of keys) {
      const line = this.keys.lineOf(keyHash);
      line.leases++;
      this.held.set(id, { line, untilMs });
      this.events.dueAt(untilMs);
    }
  }

  /** Its worker has settled a lease, which may be one of those. */
  settled({ scope, offset }: LeaseRef, nowMs: number): void {
    if (this.held.size > 0) this.release(`${scope.epoch} ${offset}`, nowMs);
  }

  /** Frees the keys whose leases have run out. Returns when the next one does. */
  expireDue(nowMs: number): number {
    let nextMs = Infinity;
    for (const [id, { untilMs }] of this.held) {
      if (untilMs <= nowMs) this.release(id, nowMs);
      else nextMs = Math.min(nextMs, untilMs);
    }
    return nextMs;
  }

  private release(id: string, nowMs: number): void {
    const lease = this.held.get(id);
    if (lease !== undefined && this.held.delete(id)) this.flow.freeKey(lease.line, nowMs);
  }
}
