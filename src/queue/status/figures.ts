import type { Outcomes } from "../../core/board.js";
import { State } from "../../core/partition/entry.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { Watermarks } from "../../log/log.js";
import type { Holding } from "../ownership/owned-partition.js";
import type { QueueParts } from "../queue-parts.js";
import { explainPartition, explainStandstill } from "./idle.js";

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

/** This replica's part of a queue's figures. It visits no message, so its cost follows the number of partitions. */
export function heldFigures(parts: QueueParts): ReplicaFigures {
  const { context, ownership } = parts;
  const standstill = explainStandstill(parts)?.detail;
  const held = [...ownership.holdings.values()].filter(({ phase }) => phase === "active" || phase === "unverified");
  return {
    partitions: held.map((holding) => figuresOf(parts, holding, standstill)),
    outcomes: { ...context.board.outcomes },
    bufferBytes: context.board.usage.totalBytes,
  };
}

function figuresOf(parts: QueueParts, holding: Holding, standstill: string | undefined): HeldFigures {
  const { clock, problems } = parts.context;
  const { topic, partition, marks, committedOffset = -1, ledger } = holding;
  const { progress, lanes, position } = ledger;
  const known = Math.max(position, progress.finished.ceiling);
  const oldest = ledger.entries.get(progress.floor);
  const refusal = oldest?.failedWrites ? problems.get("dead letters")?.message : undefined;
  return {
    topic,
    partition,
    marks,
    committedOffset,
    position,
    doneOffsets: known - progress.backlog(known),
    ready: ledger.readyCount,
    leased: lanes.count(State.Leased),
    delayed: lanes.count(State.Delayed),
    parked: ledger.keys.parked,
    oldestAgeMs: oldest === undefined || oldest.timestampMs < 0 ? 0 : Math.max(0, clock.wallMs() - oldest.timestampMs),
    waitingFor: standstill ?? refusal ?? explainPartition(parts, holding)?.detail ?? "",
  };
}
