import { type Place, partitionName } from "../../core/partition-id.js";
import { within } from "../../log/clock.js";
import { asLogError, LogError } from "../../log/log-error.js";
import type { QueueContext } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";
import { type Committer, MAX_COMMIT_WAIT_MS } from "./committer.js";
import type { KnownCommits } from "./known-commits.js";
import type { OwnedPartition } from "./owned-partition.js";
import type { Ownership } from "./ownership.js";

const MAX_LEARN_MS = 2000;

export interface SeekTarget extends Place {
  /**
   * The time that it stands for, if it is the partition's start. Messages that live on only as copies stay unless all are
   * older. Null skips them. A replica of the first release does not say, and they stay if it is the start.
   */
  readonly keepsFromMs?: number | null | undefined;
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
  context: QueueContext,
  { targets, dryRun }: SeekRequest,
): Promise<Moved[]> {
  const keeping = new Map<string, boolean | LogError>();
  const decide = async (target: SeekTarget): Promise<void> => {
    const owned = ownership.partitions.get(partitionName(target));
    if (owned === undefined || owned.ledger.progress.floor >= target.offset || target.keepsFromMs === null) return;
    const keeps = await within(
      context.clock,
      MAX_LEARN_MS,
      keepsCopies(context, copies, owned, target).catch(asLogError),
    );
    keeping.set(
      owned.name,
      keeps ?? new LogError("unreachable", "its copies in the state topic are not known yet: seek again"),
    );
  };
  if (targets.some(({ keepsFromMs }) => keepsFromMs !== null)) await Promise.all(targets.map(decide));
  const moves = targets.flatMap(({ keepsFromMs: _, ...target }) => {
    if (!dryRun) knownCommits.rewind(target, target.offset);
    const owned = ownership.partitions.get(partitionName(target));
    if (owned?.phase !== "active" || !isInGroup()) return [];
    const keeps = keeping.get(owned.name);
    if (keeps instanceof LogError)
      return [
        Promise.resolve({ ...target, offset: -1, previousOffset: -1, replayed: 0, skipped: 0, error: keeps.message }),
      ];
    const kept = keeps ? copies.allBelow(owned, target.offset) : [];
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

async function keepsCopies(
  { log }: QueueContext,
  copies: Copies,
  owned: OwnedPartition,
  { offset, keepsFromMs }: SeekTarget,
): Promise<boolean> {
  if (keepsFromMs === undefined) {
    const [start] = await log.findOffsets([owned], "earliest");
    if (typeof start !== "number") throw start;
    if (offset > start) return false;
  }
  await copies.learn(owned);
  const last = copies.allBelow(owned, offset).at(-1);
  return last !== undefined && (!keepsFromMs || (await copies.timestampAt(owned, last)) >= keepsFromMs);
}
