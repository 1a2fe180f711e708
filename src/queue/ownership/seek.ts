import { type Place, partitionName } from "../../core/partition-id.js";
import { type Committer, MAX_COMMIT_WAIT_MS } from "./committer.js";
import type { KnownCommits } from "./known-commits.js";
import type { Ownership } from "./ownership.js";

export interface SeekRequest {
  readonly targets: readonly Place[];
  readonly dryRun: boolean;
}

export interface Moved extends Place {
  readonly previousOffset: number;
  readonly replayed: number;
  readonly skipped: number;
  readonly error: string;
}

/** Moves those of the targets' partitions that this replica has in service, and answers for them once Kafka has the commit. */
export function seekOwned(
  ownership: Ownership,
  committer: Committer,
  knownCommits: KnownCommits,
  isInGroup: boolean,
  { targets, dryRun }: SeekRequest,
): Promise<Moved[]> {
  const moves = targets.flatMap((target) => {
    if (!dryRun) knownCommits.rewind(target, target.offset);
    const owned = ownership.partitions.get(partitionName(target));
    if (owned?.phase !== "active" || !isInGroup) return [];
    const { finished } = owned.ledger.progress;
    const above = Math.max(0, finished.ceiling - target.offset);
    const counts = {
      previousOffset: finished.floor,
      replayed: above - finished.countMissing(target.offset, finished.ceiling),
      skipped: finished.countMissing(0, target.offset),
    };
    const stored = dryRun
      ? Promise.resolve(true)
      : committer.confirm(ownership.restart(owned, target.offset), -1, MAX_COMMIT_WAIT_MS);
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
