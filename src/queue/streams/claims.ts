import { LeaseIdReader, type LeaseRef } from "../../core/lease/lease-id.js";
import type { Away, Stream } from "../../core/lease/stream.js";
import { partitionName } from "../../core/partition-id.js";
import type { QueueParts } from "../queue-parts.js";

export interface Claim {
  readonly stream: Stream;
  readonly leaseId: string;
  readonly ref: LeaseRef;
  readonly untilMs: number;
}

/** A claim outlasts a restart or a move of its partition, even when leases are very short. */
const MIN_PATIENCE_MS = 5000;

/**
 * Leases that count against a stream while it is not known who keeps them: those that a worker
 * brings to a new stream, and those whose partition is on the move. Each is tied to its ledger as
 * soon as there is one, and reported lost if none turns up within a lease's time.
 */
export class Claims {
  private open: Claim[] = [];
  private readonly ids = new LeaseIdReader();

  constructor(private readonly parts: () => QueueParts) {}

  get size(): number {
    return this.open.length;
  }

  add(stream: Stream, leaseId: string, away: Away): void {
    const { context, dispatcher } = this.parts();
    const ref = this.ids.read(leaseId);
    if (ref?.scope.queue !== context.settings.name) {
      stream.tellLost(leaseId.slice(0, 512));
      return;
    }
    stream.holdAway(leaseId, away);
    dispatcher.review(stream);
    this.open.push({
      stream,
      leaseId,
      ref,
      untilMs: context.clock.nowMs() + Math.max(MIN_PATIENCE_MS, stream.options.leaseMs),
    });
    context.wake();
  }

  /** Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    if (this.open.length === 0) return Infinity;
    const { ownership, settler, peering } = this.parts();
    this.open = this.open.filter((claim) => {
      const { stream, leaseId, ref } = claim;
      if (!stream.away.has(leaseId) || !stream.followed) return false;
      const holding = ownership.holdings.get(partitionName(ref.scope));
      if (holding?.phase === "active") settler.adopt(holding.ledger, ref, leaseId, stream, nowMs);
      else if (peering.place(claim)) return false;
      else if (nowMs >= claim.untilMs) settler.endAway(stream, leaseId, "lost", nowMs);
      else return true;
      return false;
    });
    return this.open.reduce((soonest, { untilMs }) => Math.min(soonest, untilMs), Infinity);
  }
}
