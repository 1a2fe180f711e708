import type { Outcomes } from "../../core/counters.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { Watermarks } from "../../log/log.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { Reasons } from "./reasons.js";

/** What only a partition's owner knows of it. */
export interface HeldFigures extends PartitionId {
  readonly marks?: Watermarks | undefined;
  readonly committedOffset: number;
  /** How many offsets, from 0 up, need no more work. */
  readonly doneOffsets: number;
  /** The next offset to be read. */
  readonly position: number;
  readonly ready: number;
  readonly leased: number;
  readonly delayed: number;
  readonly parked: number;
  readonly oldestAgeMs: number;
  readonly waitingFor: string;
}

export interface ReplicaFigures {
  readonly partitions: readonly HeldFigures[];
  readonly outcomes: Outcomes;
  readonly bufferBytes: number;
}

/** It visits no message but the oldest. */
export function figuresOf({ clock, problems }: QueueContext, reasons: Reasons, owned: OwnedPartition): HeldFigures {
  const { topic, partition, marks, committedOffset = -1, ledger } = owned;
  const { progress, counts } = ledger;
  const { position } = ledger.intake;
  const known = Math.max(position, progress.finished.ceiling);
  const oldest = ledger.listing.oldest(clock.nowMs());
  const refusal = oldest?.refusedWrites ? problems.get("dead letters")?.message : undefined;
  return {
    topic,
    partition,
    marks,
    committedOffset,
    position,
    doneOffsets: known - progress.backlog(known),
    ready: ledger.ready.count,
    leased: counts.leased,
    delayed: counts.delayed,
    parked: counts.parked,
    oldestAgeMs: oldest === undefined || oldest.timestampMs < 0 ? 0 : Math.max(0, clock.wallMs() - oldest.timestampMs),
    waitingFor: reasons.standstill()?.detail ?? refusal ?? reasons.partition(owned)?.detail ?? "",
  };
}
