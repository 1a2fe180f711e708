import { SLACK_MS } from "./lease-record.js";
import type { MessageRecord } from "./message-record.js";
import type { PartitionRecord } from "./partition-record.js";

/** The earliest and the latest that a message's first attempt may be due, in simulated time, by the servers' clocks now. */
export function dueBetween({ partition, job, producedAtMs }: MessageRecord) {
  const { judge, policies } = partition.queue;
  if (partition.isRedriven) return [-Infinity, -Infinity];
  const askedMs = typeof job.dueInMs === "number" ? producedAtMs + job.dueInMs : -Infinity;
  const times = policies.now.map(
    ({ policy: { delayMs } }) =>
      Math.max(askedMs, delayMs > 0 ? producedAtMs + delayMs : -Infinity) - judge.stage.time.stepMs,
  );
  return [Math.min(...times), Math.max(...times)];
}

/** Whether it surely waits for its time. One that has had an attempt, or an operator's word, does not. */
export function isScheduled(message: MessageRecord) {
  const { judge } = message.partition.queue;
  const isUntouched = message.deliveries === 0 && message.resolvedUntilMs === -Infinity;
  // A lease that no worker saw may have been given under a shorter `delay`.
  const mayBeTried = message.mayHaveUnseenLeases && message.partition.queue.policies.since(0).length > 1;
  return isUntouched && !mayBeTried && judge.nowMs < dueBetween(message)[0];
}

/** On a lease: it is never early. */
export function checkNotEarly(message: MessageRecord) {
  const { judge } = message.partition.queue;
  if (isScheduled(message) && judge.nowMs > judge.stage.time.steppedAtMs + SLACK_MS)
    judge.fail("early", `${message.name} went out ${dueBetween(message)[0] - judge.nowMs} ms before its time`);
}

/** On a message that `retention.ms` removes with no copy: that needs an excuse, if its owner has had it for a while. */
export function checkUncopied(message: MessageRecord, retentionMs: number) {
  const { partition, lastLease } = message;
  const { judge, calmSinceMs } = partition.queue;
  const sinceMs = judge.nowMs - retentionMs / 3;
  const { state } = judge.stage.kafka;
  if (message.mayBeFinished || calmSinceMs > sinceMs || state.hadTrouble(sinceMs) || state.wasDamaged) return;
  const isNoted =
    lastLease?.nack?.isStored === true && lastLease.leasedAtMs < sinceMs && !partition.mayHaveForgotten(0);
  if (isNoted || wasRead(partition, message, sinceMs))
    judge.fail("retention", `${message.name} was open for long, and has been removed with no copy`);
}

/** Whether its present owner had given it or a later one to a worker by then. */
function wasRead(
  { open, checkpoint, startedAfreshAtMs }: PartitionRecord,
  { offset, partition }: MessageRecord,
  byMs: number,
) {
  return [...open, ...partition.storedFrom(offset)].some(
    ({ offset: other, lastLease: lease }) =>
      other >= offset &&
      lease?.term === checkpoint?.term &&
      (lease?.leasedAtMs ?? Infinity) < byMs &&
      startedAfreshAtMs === -Infinity &&
      checkpoint?.term === 1,
  );
}
