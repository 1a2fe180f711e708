import { LogError, type NewLeader } from "../../log/log-error.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { Ownership } from "../ownership/ownership.js";
import type { QueueContext } from "../queue-context.js";

/**
 * Carries a partition over an election. An unclean one can cut the log, which then gives the lost offsets to new
 * messages, so all that is known of those offsets is forgotten. Returns an error if the partition may not go on.
 */
export function followNewLeader(
  { logger, settings, counters }: QueueContext,
  ownership: Ownership,
  owned: OwnedPartition,
  { leaderEpoch, keptBelow }: NewLeader,
): LogError | undefined {
  const { ledger, name: partition } = owned;
  const reached = ledger.reach;
  if (keptBelow >= reached) {
    ownership.noteLeaderEpoch(owned, leaderEpoch);
    return undefined;
  }
  const what = `the log of ${partition} was cut at offset ${keptBelow} by an unclean election, after it had been read up to ${reached}`;
  if (settings.onOffsetOutOfRange === "fail")
    return new LogError(
      "out-of-range",
      `${what}, and onOffsetOutOfRange is "fail": seek to ${Math.min(keptBelow, ledger.progress.floor)} to go on`,
    );
  const missed = ledger.progress.backlog(reached) - ledger.progress.finished.countMissing(0, keptBelow);
  counters.outcomes.missed += Math.max(0, missed);
  logger.warn({ partition, missed: Math.max(0, missed) }, `${what}, so it is read again from there`);
  ownership.cut(owned, keptBelow).leaderEpoch = leaderEpoch;
  return undefined;
}
