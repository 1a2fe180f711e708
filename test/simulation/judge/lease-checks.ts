import type { Lease } from "../../../gen/sublet/v1/dispatch_pb.js";
import { checkAttempt, checkSuspects } from "./attempt-checks.js";
import { LeaseRecord, SLACK_MS } from "./lease-record.js";
import { checkBounds, checkLimits, checkSettings } from "./limit-checks.js";
import { checkNotEarly } from "./schedule-checks.js";
import type { StreamRecord } from "./stream-record.js";

/** Everything that must hold when a worker is given a lease. */
export function checkLease(stream: StreamRecord, given: Lease) {
  const { queue } = stream;
  const { judge } = queue;
  const message = queue.partitions.get(`${given.topic}-${given.partition}`)?.find(Number(given.offset));
  if (message === undefined) return judge.fail("P7", `${given.id} is for a message that was never produced`);
  const lease = new LeaseRecord(given.id, message, stream, given.attempt, given.durationMs);
  const { partition, lastLease: previous } = message;
  judge.trace?.(`${stream.name} is leased ${lease.name} for ${lease.durationMs} ms, ${message.bytes} B`);
  if (queue.leases.has(lease.id)) judge.fail("P3", `the lease id ${lease.id} was given twice`);
  if (!message.hasContent(given as never)) judge.fail("P7", `${lease.name} has other bytes than were produced`);
  // An operator may send a worker a message that the filter could not judge.
  const isSentOn = message.verdict === "broken" && message.resolvedUntilMs > -Infinity;
  if (message.verdict !== "wanted" && !isSentOn)
    judge.fail("filter", `${lease.name} went out, although it is ${message.verdict}`);
  // A lease that arrives just after a Seek may be of either epoch.
  if (judge.nowMs > partition.startedAfreshAtMs + SLACK_MS) {
    checkNotFinished(lease);
    checkOneHolder(lease);
    checkAttempt(lease);
    checkNotEarly(message);
  }

  if (previous !== undefined) {
    message.mayHaveExpired ||= previous.mayHaveExpired;
    if (!partition.wasUpset(previous.leasedAtMs) && !previous.mayBeRevoked) previous.maybeUntilMs = -Infinity;
  }
  message.lastLease = lease;
  message.deliveries++;
  message.mostAttempts = Math.max(message.mostAttempts, lease.attempt);
  partition.leasedAtMs = judge.nowMs;
  queue.keep(lease);
  queue.longestLeaseMs = Math.max(queue.longestLeaseMs, lease.durationMs);
  stream.held.add(lease);
  stream.delivered++;
  stream.servedAtMs = judge.nowMs;
  stream.awaited = undefined;
  judge.work.causes++;

  checkBounds(lease);
  checkSuspects(lease);
  checkSettings(lease);
  checkLimits(lease);
  queue.leaseTimes.push(judge.nowMs);
  queue.noteInFlight();
  return lease;
}

/** A stream has been told that a lease is lost. */
export function checkLoss(stream: StreamRecord, lease: LeaseRecord) {
  const { judge } = stream.queue;
  const { message, leasedAtMs } = lease;
  judge.trace?.(`${stream.name} is told that ${lease.name} is lost`);
  const mayBeCutOff = judge.mayHaveLostLeases(leasedAtMs) || judge.disturbedUntilMs > leasedAtMs;
  if (
    lease.isLive &&
    !mayBeCutOff &&
    message.removedBy === undefined &&
    lease.queue.policies.hasExisted(leasedAtMs, true)
  )
    judge.fail("P3", `${lease.name} was called lost ${lease.surelyUntilMs - judge.nowMs} ms before its deadline`);
  lease.isLetGo = true;
  stream.held.delete(lease);
  stream.lostAtMs = judge.nowMs;
}

function checkNotFinished({ message, queue: { judge } }: LeaseRecord) {
  const { finished, storedAtMs, partition, name } = message;
  const givenAtMs = judge.nowMs - SLACK_MS;
  if (storedAtMs < givenAtMs) judge.fail("P2", `${name} came back after its finish was committed`);
  else if (finished !== undefined && finished.answeredAtMs < givenAtMs && !partition.wasUpset(finished.sentAtMs))
    judge.fail("P2", `${name} came back after its ack, with no crash`);
}

function checkOneHolder({ message, queue }: LeaseRecord) {
  const { judge, policies } = queue;
  if (message.lastLease?.isLive) judge.fail("P3", `${message.name} went out while it was leased`);
  const orderings = policies.now.map(({ policy }) => policy.ordering);
  const ordering = orderings.includes("none") ? "none" : orderings.includes("key") ? "key" : "partition";
  const line = message.line(ordering);
  if (line === null || message.verdict !== "wanted") return;
  for (const earlier of message.partition.open) {
    if (earlier.offset >= message.offset) break;
    if (earlier.line(ordering) === line && !earlier.mayBeFinished && earlier.verdict === "wanted")
      return judge.fail("P3", `${message.name} went out before ${earlier.name}, of the same key, had finished`);
  }
  for (const { message: other, isLive } of queue.leasesOut()) {
    // A removed message's key is gone with it, so a new owner cannot tell which key its lease holds.
    if (!isLive || other === message || other.partition !== message.partition || other.removedBy) continue;
    if (other.line(ordering) === line && other.verdict === "wanted")
      judge.fail("P3", `${message.name} went out while ${other.name}, of the same key, was leased`);
  }
}
