import type { Hold } from "../../core/lease/hold.js";
import { LeaseIdReader, type LeaseRef } from "../../core/lease/lease-id.js";
import { partitionName } from "../../core/partition-id.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";

interface Claim {
  readonly hold: Hold;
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

  constructor(private readonly context: QueueContext) {}

  get size(): number {
    return this.open.length;
  }

  add(hold: Hold): void {
    const { settings, clock } = this.context;
    const ref = this.ids.read(hold.leaseId);
    const patienceMs = Math.max(MIN_PATIENCE_MS, hold.holder.leaseMs(settings.policy));
    if (ref?.scope.queue === settings.name && ref.count === 1)
      this.open.push({ hold, ref, untilMs: clock.nowMs() + patienceMs });
    else hold.end("lost", clock.nowMs());
    this.context.wake();
  }

  /**
   * `placeElsewhere` takes a claim to the replica that owns its partition, and returns false if there is none.
   * Returns when to be called again at the latest.
   */
  poll(
    nowMs: number,
    partitions: ReadonlyMap<string, OwnedPartition>,
    placeElsewhere: (hold: Hold, ref: LeaseRef) => boolean,
  ): number {
    if (this.open.length === 0) return Infinity;
    this.open = this.open.filter(({ hold, ref, untilMs }) => {
      if (!hold.isLive || !hold.holder.isFollowed) return false;
      const owned = partitions.get(partitionName(ref.scope));
      if (owned?.phase === "active" || (owned?.phase === "closing" && !owned.isLetGo))
        owned.ledger.leases.adopt(ref, hold, nowMs);
      else if (placeElsewhere(hold, ref)) return false;
      else if (nowMs >= untilMs) hold.end("lost", nowMs);
      else return true;
      return false;
    });
    return this.open.reduce((soonest, { untilMs }) => Math.min(soonest, untilMs), Infinity);
  }
}
