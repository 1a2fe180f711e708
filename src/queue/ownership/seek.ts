import { partitionName } from "../../core/partition-id.js";
import type { QueueParts } from "../queue-parts.js";
import { MAX_COMMIT_WAIT_MS } from "../settlement.js";
import type { Place } from "../status/open-messages.js";

export interface Moved extends Place {
  readonly previousOffset: number;
  readonly replayed: number;
  readonly skipped: number;
  readonly error: string;
}

/** Moves those of the targets' partitions that this replica has in service, and answers for them once Kafka has the commit. */
export function seekHeld(
  { ownership, committer, group, knownCommits }: QueueParts,
  { targets, dryRun }: { targets: readonly Place[]; dryRun: boolean },
): Promise<Moved[]> {
  const moves = targets.flatMap((target) => {
    if (!dryRun) knownCommits.rewind(target, target.offset);
    const holding = ownership.holdings.get(partitionName(target));
    if (holding?.phase !== "active" || !group.isLive) return [];
    const { finished } = holding.ledger.progress;
    const above = Math.max(0, finished.ceiling - target.offset);
    const counts = {
      previousOffset: finished.floor,
      replayed: above - finished.countMissing(target.offset, finished.ceiling),
      skipped: finished.countMissing(0, target.offset),
    };
    const stored = dryRun
      ? Promise.resolve(true)
      : committer.confirm(ownership.restart(holding, target.offset), -1, MAX_COMMIT_WAIT_MS);
    return [
      stored.then((ok) => ({
        ...target,
        ...counts,
        error: ok ? "" : "Kafka has not confirmed the move, which may or may not hold: seek again",
      })),
    ];
  });
  return Promise.all(moves);
}
