import type { Outcomes } from "../../core/counters.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { Watermarks } from "../../log/log.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { Reasons } from "./reasons.js";
import { threatTo } from "./threat.js";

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
  /** Those that have been read. Absent from a replica of the first release, as are the next three. */
  readonly scheduled?: number | undefined;
  /** Set if the queue's `delay` puts off all that has not been read, or a scheduled message holds it back. */
  readonly unreadState?: "scheduled" | "parked" | undefined;
  /** When the next is due, on the wall clock. */
  readonly nextScheduledMs?: number | undefined;
  readonly retentionLeftMs?: number | undefined;
  readonly oldestAgeMs: number;
  readonly waitingFor: string;
}

export interface ReplicaFigures {
  readonly partitions: readonly HeldFigures[];
  readonly outcomes: Outcomes;
  readonly bufferBytes: number;
}

/** With the unread ones that are known to be in these states, in a partition that ends at `endOffset`. */
export function countWaiting(
  {
    scheduled = 0,
    parked,
    unreadState,
    position,
  }: Pick<HeldFigures, "scheduled" | "parked" | "unreadState" | "position">,
  endOffset: number,
): Record<"scheduled" | "parked", number> {
  const counts = { scheduled, parked };
  if (unreadState !== undefined) counts[unreadState] += Math.max(0, endOffset - position);
  return counts;
}

/** It visits no message but the oldest, unless that is scheduled. Then it visits those that are in motion. */
export function figuresOf(context: QueueContext, reasons: Reasons, owned: OwnedPartition): HeldFigures {
  const { clock, problems } = context;
  const { topic, partition, marks, committedOffset = -1, ledger } = owned;
  const { progress, counts } = ledger;
  const { position } = ledger.intake;
  const known = Math.max(position, progress.finished.ceiling);
  const oldest = ledger.listing.oldest(clock.nowMs());
  const isBehindSchedule = ledger.ordering === "partition" && counts.scheduled > 0 && oldest === undefined;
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
    scheduled: counts.scheduled,
    unreadState: ledger.schedule.window.isRestScheduled ? "scheduled" : isBehindSchedule ? "parked" : undefined,
    nextScheduledMs: counts.scheduled > 0 ? ledger.schedule.nextMs : undefined,
    retentionLeftMs: threatTo(context, owned)?.leftMs,
    oldestAgeMs: oldest === undefined || oldest.timestampMs < 0 ? 0 : Math.max(0, clock.wallMs() - oldest.timestampMs),
    waitingFor: reasons.standstill()?.detail ?? refusal ?? reasons.partition(owned)?.detail ?? "",
  };
}
