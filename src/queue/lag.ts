import { decodeCheckpoint } from "../core/checkpoint.js";
import { State } from "../core/entry.js";
import { OffsetSet } from "../core/offset-set.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { within } from "./clock.js";
import type { Holding } from "./holding.js";
import { explainPartition, explainStandstill } from "./idle.js";
import { asLogError, type Commit, LogError } from "./log.js";
import type { QueueParts } from "./queue-parts.js";

/** With Kafka away, the figures from memory are worth more than a long wait. */
const MAX_LOOKUP_MS = 3000;

/** An offset of -1 is not known. */
export interface PartitionLag extends PartitionId {
  readonly startOffset: number;
  readonly endOffset: number;
  readonly committedOffset: number;
  readonly lag: number;
  readonly backlog: number;
  readonly ready: number;
  readonly leased: number;
  readonly delayed: number;
  readonly parked: number;
  readonly oldestAgeMs: number;
  readonly waitingFor: string;
}

/** Every partition's lag: from memory for those held here, and from their checkpoints for the rest. */
export async function measureLag(parts: QueueParts): Promise<PartitionLag[]> {
  const { log, clock, settings, problems } = parts.context;
  const { partitions } = parts.watch;
  const held = (id: PartitionId): Holding | undefined => {
    const holding = parts.ownership.holdings.get(partitionName(id));
    return holding?.phase === "active" || holding?.phase === "unverified" ? holding : undefined;
  };
  const others = partitions.filter((id) => held(id) === undefined);
  const [starts, ends, commits] = await Promise.all([
    within(clock, MAX_LOOKUP_MS, log.findOffsets(partitions, "earliest")),
    within(clock, MAX_LOOKUP_MS, log.findOffsets(partitions, "latest")),
    others.length === 0 ? [] : within(clock, MAX_LOOKUP_MS, log.readCommits(settings.group, others).catch(asLogError)),
  ]);
  const stored = new Map(others.map((id, index) => [id, commits instanceof LogError ? undefined : commits?.[index]]));
  const standstill = explainStandstill(parts);

  return partitions.map((id, index) => {
    const holding = held(id);
    const known = (found: number | LogError | undefined, last = -1): number =>
      typeof found === "number" ? found : last;
    const startOffset = known(starts?.[index], holding?.marks?.startOffset);
    const endOffset = Math.max(known(ends?.[index]), holding?.marks?.endOffset ?? -1);
    const committedOffset = (holding ? holding.committedOffset : stored.get(id)?.offset) ?? -1;
    const lag = Math.max(0, endOffset - (committedOffset < 0 ? Math.max(0, startOffset) : committedOffset));
    const figures = { ...id, startOffset, endOffset, committedOffset, lag };
    if (holding === undefined) {
      const name = partitionName(id);
      const whose = parts.ownership.isAssigned(name)
        ? "it is being taken over"
        : "another server in the consumer group holds it";
      const waitingFor = standstill?.detail ?? problems.get(name)?.message ?? whose;
      const backlog = storedBacklog(stored.get(id), endOffset) ?? lag;
      return { ...figures, backlog, ready: 0, leased: 0, delayed: 0, parked: 0, oldestAgeMs: 0, waitingFor };
    }
    const { ledger } = holding;
    const oldest = ledger.entries.get(ledger.progress.floor);
    const refusal = oldest?.failedWrites ? problems.get("dead letters")?.message : undefined;
    return {
      ...figures,
      backlog: ledger.progress.backlog(endOffset),
      ready: ledger.readyCount,
      leased: ledger.lanes.count(State.Leased),
      delayed: ledger.lanes.count(State.Delayed),
      parked: ledger.keys.parked,
      oldestAgeMs:
        oldest === undefined || oldest.timestampMs < 0 ? 0 : Math.max(0, clock.wallMs() - oldest.timestampMs),
      waitingFor: standstill?.detail ?? refusal ?? explainPartition(parts, holding)?.detail ?? "",
    };
  });
}

function storedBacklog(commit: Commit | undefined, endOffset: number): number | undefined {
  const decoded = commit && decodeCheckpoint(commit.metadata);
  if (decoded?.kind !== "checkpoint" || decoded.checkpoint.edges[0] !== commit?.offset) return undefined;
  return new OffsetSet(decoded.checkpoint.edges).countMissing(0, endOffset);
}
