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
  /** It stands for all that there is, so unfinished messages that live on only as copies stay. */
  readonly keepsCopies?: boolean | undefined;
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
  const findKeeping = ({ keepsCopies, ...target }: SeekTarget): OwnedPartition[] => {
    const owned = ownership.partitions.get(partitionName(target));
    return keepsCopies && owned !== undefined && owned.ledger.progress.floor < target.offset ? [owned] : [];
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
  const keeping = targets.flatMap(findKeeping);
  if (keeping.length > 0) await Promise.all(keeping.map(learn));
  const moves = targets.flatMap(({ keepsCopies, ...target }) => {
    if (!dryRun) knownCommits.rewind(target, target.offset);
    const owned = ownership.partitions.get(partitionName(target));
    if (owned?.phase !== "active" || !isInGroup()) return [];
    const error = doubts.get(owned);
    if (error !== undefined)
      return [Promise.resolve({ ...target, offset: -1, previousOffset: -1, replayed: 0, skipped: 0, error })];
    const kept: number[] = [];
    for (
      let each = keepsCopies ? copies.next(owned, 0) : Infinity;
      each < target.offset;
      each = copies.next(owned, each + 1)
    )
      kept.push(each);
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
