import { Cause } from "../../../gen/sublet/v1/admin_pb.js";
import { causeName } from "./causes.js";
import { mayInFlightBind, mayRateBind } from "./limit-checks.js";
import type { MessageRecord } from "./message-record.js";
import { Outlook, type Standing } from "./outlook.js";
import type { QueueRecord } from "./queue-record.js";
import type { StreamRecord } from "./stream-record.js";

const MAX_WAIT_MS = 5000;
/** A last attempt may first wait this long for an empty stream. */
const LAST_ATTEMPT_MS = 2000;
/** A limited queue may stand still for 5 s after a rebalance. The wait for a lease counts from this far into that. */
const REBALANCE_MS = 1000;
const MAX_COMMIT_MS = 5000;
const MANY_BUSY = 64;

/** P5: if a stream has room for a message that is free to go, then soon one of the two is served. To be called often. */
export function checkProgress(queue: QueueRecord) {
  const { judge, policies, streams } = queue;
  const { rateLimit, maxInFlight } = policies.latest.policy;
  const restMs = (rateLimit > 0 ? 1000 / rateLimit : 0) + (rateLimit > 0 || maxInFlight > 0 ? REBALANCE_MS : 0);
  const { calmSinceMs } = queue;
  queue.noteInFlight();
  checkAcksCommitted(queue, calmSinceMs);
  const mayGo = judge.nowMs >= calmSinceMs + restMs && !policies.latest.isPaused;
  const outlook = mayGo ? new Outlook(queue) : undefined;
  for (const stream of streams) {
    if (outlook?.rooms.get(stream)?.hasPlace) watch(stream, outlook, calmSinceMs);
    else stream.awaited = undefined;
  }
}

function watch(stream: StreamRecord, outlook: Outlook, calmSinceMs: number) {
  const { queue } = stream;
  const { judge } = queue;
  const room = outlook.rooms.get(stream) as ReturnType<StreamRecord["room"]>;
  const isFull = fullPartitions(outlook);
  const free = outlook.all.filter(({ message, isReady }) => isReady && room.takes(message) && !isFull(message));
  const { awaited } = stream;
  const hasStayed =
    awaited !== undefined &&
    awaited.sinceMs >= calmSinceMs &&
    awaited.deliveries === awaited.message.deliveries &&
    free.some(({ message }) => message === awaited.message);
  if (!hasStayed || mayInFlightBind(queue, awaited.sinceMs) || mayYield(stream, awaited, outlook)) {
    // A last attempt has longer, so any other message makes the stricter case.
    const { message } = free.find((each) => !queue.mayBeDueLastAttempt(each.message)) ?? free[0] ?? {};
    stream.awaited = message && { message, deliveries: message.deliveries, sinceMs: judge.nowMs };
    return;
  }
  const { message, sinceMs } = awaited;
  const isLast = queue.mayBeDueLastAttempt(message);
  if (judge.nowMs - sinceMs <= MAX_WAIT_MS + (isLast ? LAST_ATTEMPT_MS : 0)) return;
  stream.awaited = undefined;
  if (mayRateBind(queue, sinceMs)) return;
  const holds = `holds ${room.count} of ${stream.bounds.maxMessages}`;
  const cause = causeName(message.partition.explained?.cause);
  judge.fail(
    "progress",
    `${stream.name} ${holds}, and has had room since ${sinceMs} for ${message.name}, which is free to go${isLast ? " as a last attempt" : ""}; Explain says ${cause}`,
  );
}

/** A full checkpoint or budget holds back what this owner has not started, if Explain says so and that can be true. */
function fullPartitions(outlook: Outlook) {
  const full = [...outlook.queue.partitions.values()].filter((partition) => {
    const { cause, advice = "" } = partition.explained ?? {};
    // The outage brake or a refused dead letter is the deeper cause, and its advice then names the other.
    const isSaid = (full: Cause, words: RegExp) =>
      cause === full || ((cause === Cause.OUTAGE_BRAKE || cause === Cause.BLOCKED) && words.test(advice));
    return (
      (isSaid(Cause.CHECKPOINT_FULL, /checkpoint .* is full/) && outlook.mayFillCheckpoint(partition)) ||
      (isSaid(Cause.BUFFER_FULL, /fill maxBufferBytes/) && outlook.mayFillBudget(partition))
    );
  });
  // So does a full budget with one that has shrunk to a row, while many others are leased or cannot be written.
  const isBusy = ({ mayBeLeased, mayBeDoomed }: Standing) => mayBeLeased || mayBeDoomed;
  const busy = full.filter(
    (each) => outlook.mayFillBudget(each) && outlook.of(each).filter(isBusy).length >= MANY_BUSY,
  );
  return ({ partition, lastLease }: MessageRecord) =>
    busy.includes(partition) || (full.includes(partition) && lastLease?.term !== partition.checkpoint?.term);
}

/** A stream whose leases have expired gets more only when no other has room. */
function mayYield(
  stream: StreamRecord,
  { message, sinceMs }: NonNullable<StreamRecord["awaited"]>,
  { rooms }: Outlook,
) {
  if (!stream.mayBeDistrusted) return false;
  const isOtherServed = stream.queue.leasedAtMs >= sinceMs;
  return isOtherServed || [...rooms].some(([other, { takes }]) => !other.mayBeDistrusted && takes(message));
}

function checkAcksCommitted({ partitions, judge }: QueueRecord, calmSinceMs: number) {
  if (judge.nowMs - calmSinceMs <= MAX_COMMIT_MS) return;
  for (const partition of partitions.values()) {
    const { finished, name } = partition.open[0] ?? {};
    if (finished === undefined || partition.wasUpset(finished.sentAtMs)) continue;
    if (judge.nowMs - finished.answeredAtMs > MAX_COMMIT_MS)
      judge.fail("commit", `the commit has not passed ${name}, which was acked at ${finished.answeredAtMs}`);
  }
}
