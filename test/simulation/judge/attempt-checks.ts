import type { LeaseRecord } from "./lease-record.js";
import { lastAttemptOf } from "./queue-record.js";

/** A new lease against the one before it: its number, its time, and whether there should be one at all. */
export function checkAttempt(lease: LeaseRecord) {
  const { message, attempt, queue, name } = lease;
  const { judge, policies } = queue;
  const { partition, lastLease: previous } = message;
  const sinceMs = previous?.leasedAtMs ?? message.sinceMs;
  const limits = policies.since(sinceMs).map(({ policy }) => policy.maxAttempts || Infinity);
  if (attempt >= Math.min(...limits)) queue.finalLeases++;
  if (previous?.mayBeRevoked || message.resolvedUntilMs >= sinceMs) return;

  const mayHaveForgotten = partition.mayHaveForgotten(sinceMs);
  const before = previous?.attempt ?? 0;
  // What has been committed survives a crash.
  const isStored = previous?.nack?.isStored === true && partition.overflowedAtMs < sinceMs;
  const least = mayHaveForgotten && !isStored ? 1 : previous?.mayBeReleased ? before : before + 1;
  const most = message.mayHaveUnseenLeases ? Infinity : previous?.nack?.verb === "release" ? before : before + 1;
  if (attempt < least || attempt > most) judge.fail("attempts", `${name} follows attempt ${before}`);
  if (previous === undefined || (mayHaveForgotten && !isStored)) return;

  const { nack } = previous;
  if (nack?.verb === "reject") judge.fail("reject", `${name} went out after its message was rejected`);
  const earlyMs = nack === undefined ? 0 : nack.sentAtMs + nack.leastDelayMs - judge.nowMs;
  if (earlyMs > 1) judge.fail("retry delay", `${name} went out ${earlyMs} ms before its retry was due`);
  if (mayHaveForgotten) return;

  // A lease that runs out while its partition has no owner says nothing about its message.
  const endMs = message.mayHaveUnseenLeases ? judge.nowMs : previous.maybeUntilMs;
  const mayHaveLapsed = partition.mayHaveBeenUnowned(previous.surelyUntilMs, endMs);
  const isExcused = (mayHaveLapsed && (nack === undefined || message.mayHaveUnseenLeases)) || queue.mayBrake;
  if (attempt > Math.max(before, ...limits) && !isExcused)
    judge.fail("maxAttempts", `${name} went out, although maxAttempts is ${Math.max(...limits)}`);
  if (previous.settlements === 0 && !mayHaveLapsed && judge.nowMs >= previous.surelyUntilMs)
    message.expiredLeaseAtMs = previous.leasedAtMs;
}

/** A suspect's last attempt shares its stream with no other suspect. */
export function checkSuspects(lease: LeaseRecord) {
  const { message, stream, queue } = lease;
  if (!message.isSuspect) return;
  const isLast = ({ attempt, leasedAtMs }: LeaseRecord) =>
    queue.policies.since(leasedAtMs).every(({ policy }) => attempt >= lastAttemptOf(policy));
  for (const other of stream.held) {
    if (other === lease || other.isBrought || !other.isLive || !other.message.isSuspect) continue;
    if (isLast(lease) || isLast(other))
      queue.judge.fail("last attempt", `${stream.name} holds both ${lease.name} and ${other.name}, which are suspects`);
  }
}
