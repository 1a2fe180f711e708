import { type Place, partitionName } from "../../core/partition-id.js";
import { type Clock, within } from "../../log/clock.js";
import { asLogError } from "../../log/log-error.js";
import type { Copies } from "../retention/copies.js";
import { type Committer, MAX_COMMIT_WAIT_MS } from "./committer.js";
import type { KnownCommits } from "./known-commits.js";
import type { OwnedPartition } from "./owned-partition.js";
import type { Ownership } from "./ownership.js";

const MAX_LEARN_MS = 2000;

export interface SeekTarget extends Place {
  /** Set if it is the partition's start and stands for a time. Unfinished messages that live on only as copies may then stay. */
  readonly keepsFromMs?: number | undefined;
}

export interface SeekRequest {
  readonly targets: readonly SeekTarget[];
  readonly dryRun: boolean;
}

export interface Moved extends Place {
  readonly previousOffset: number;
  readonly replayed: number;
  readonly skipped: number;
  readonly error: string;
}

/** Moves those of the targets' partitions that this replica has in service, and answers for them once Kafka has the commit. */
export async function seekOwned(
  ownership: Ownership,
  committer: Committer,
  knownCommits: KnownCommits,
  copies: Copies,
  isInGroup: () => boolean,
  clock: Clock,
  { targets, dryRun }: SeekRequest,
): Promise<Moved[]> {
  const findKeeping = ({ keepsFromMs = Infinity, ...target }: SeekTarget): OwnedPartition[] => {
    const owned = ownership.partitions.get(partitionName(target));
    if (owned === undefined || owned.ledger.progress.floor >= target.offset) return [];
    // All that retention has removed is older than that, so a later time has passed it.
    const { retentionMs } = owned.exposure;
    return keepsFromMs < (retentionMs < Infinity ? clock.wallMs() - retentionMs : Infinity) ? [owned] : [];
  };
  const doubts = new Map<OwnedPartition, string>();
  const learn = async (owned: OwnedPartition): Promise<void> => {
    const learnt = await within(
      clock,
      MAX_LEARN_MS,
      copies.learn(owned).then(() => true as const, asLogError),
    );
    if (learnt !== true)
      doubts.set(owned, learnt?.message ?? "its copies in the state topic are not known yet: seek again");
  };
  const keeping = new Map(targets.flatMap(findKeeping).map((owned) => [owned.name, owned]));
  if (keeping.size > 0) await Promise.all([...keeping.values()].map(learn));
  const moves = targets.flatMap(({ keepsFromMs: _, ...target }) => {
    if (!dryRun) knownCommits.rewind(target, target.offset);
    const owned = ownership.partitions.get(partitionName(target));
    if (owned?.phase !== "active" || !isInGroup()) return [];
    const error = doubts.get(owned);
    if (error !== undefined)
      return [Promise.resolve({ ...target, offset: -1, previousOffset: -1, replayed: 0, skipped: 0, error })];
    const kept = keeping.has(partitionName(target)) ? copies.allBelow(owned, target.offset) : [];
    const { finished } = owned.ledger.progress;
    const above = Math.max(0, finished.ceiling - target.offset);
    const counts = {
      previousOffset: finished.floor,
      replayed: above - finished.countMissing(target.offset, finished.ceiling),
      skipped: finished.countMissing(0, target.offset) - kept.length,
    };
    const stored = dryRun
      ? Promise.resolve(true)
      : committer.confirm(ownership.restart(owned, target.offset, kept), -1, MAX_COMMIT_WAIT_MS);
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
