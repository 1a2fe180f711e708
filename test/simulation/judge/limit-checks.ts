import { type LeaseRecord, SLACK_MS } from "./lease-record.js";
import type { QueueRecord } from "./queue-record.js";

/** A queue may be this far ahead of its `rateLimit`, beside one lease. */
const BURST_MS = 150;
/** How long after a crash or a lost membership the permits of before may still be used. */
const STALE_PERMITS_MS = 5000;
/** A `rateLimit` is taken to bind if this part of it is used. */
const BINDING_SHARE = 1 / 4;

/** P4: a stream never holds more than it asked for. */
export function checkBounds({ stream, queue: { judge } }: LeaseRecord) {
  const { maxMessages, maxBytes, limit } = stream.bounds;
  if (limit > 0 && stream.delivered > limit)
    judge.fail("P4", `${stream.name} has a limit of ${limit}, and got ${stream.delivered}`);
  let [count, own, bytes] = [0, 0, 0];
  for (const lease of stream.held) {
    if (lease.isSettled) stream.held.delete(lease);
    if (!lease.isLive) continue;
    count++;
    // Leases that are brought along count against `max_messages` only.
    if (lease.isBrought) continue;
    own++;
    bytes += lease.message.bytes;
  }
  if (count > maxMessages) judge.fail("P4", `${stream.name} asked for ${maxMessages} messages, and holds ${count}`);
  const window = Math.max(...stream.windowsSince(stream.openedAtMs));
  if (count > window) judge.fail("prefetch", `${stream.name} holds ${count} under a rateLimit that allows ${window}`);
  if (bytes > maxBytes && own > 1) judge.fail("P4", `${stream.name} asked for ${maxBytes} bytes, and holds ${bytes}`);
}

/** A lease follows the pause, the `lease` and the `maxLease` that are in force. */
export function checkSettings({ stream, queue, durationMs, name }: LeaseRecord) {
  const versions = queue.policies.now;
  if (versions.every(({ isPaused }) => isPaused)) queue.judge.fail("pause", `${name} went out during a pause`);
  if (versions.some(({ isConflict }) => isConflict)) return;
  const allowed = versions.map(({ policy }) => Math.min(stream.bounds.leaseMs ?? policy.leaseMs, policy.maxLeaseMs));
  if (!allowed.includes(durationMs))
    queue.judge.fail("lease time", `${name} lasts ${durationMs} ms, not ${allowed[0]}`);
}

/** `rateLimit` and `maxInFlight`, over all replicas. */
export function checkLimits({ queue, name }: LeaseRecord) {
  const { judge, policies } = queue;
  const { rateLimit, maxInFlight } = policies.latest.policy;
  const isExcused = judge.nowMs <= queue.upsetUntilMs + STALE_PERMITS_MS;
  /** Since when the setting has had its present value on every server. */
  const steadySinceMs = (key: "rateLimit" | "maxInFlight") => {
    const others = policies
      .since(0)
      .filter((each) => each.policy[key] !== policies.latest.policy[key] || !each.exists || each.isConflict);
    return Math.max(-Infinity, ...others.map(({ untilMs }) => untilMs));
  };

  if (rateLimit > 0) {
    const rested = (rateLimit * (judge.nowMs - queue.leasedAtMs)) / 1000;
    // A server that thaws cannot tell how old the permits are that reach it then.
    const isThawing = judge.nowMs <= judge.frozenUntilMs + BURST_MS;
    const isCounted = !isExcused && !isThawing && judge.nowMs > steadySinceMs("rateLimit");
    // Replicas that cannot reach each other each have a burst of their own, which they do not pay back.
    const burstsAt = (atMs: number) =>
      judge.mayHaveLostLeases(atMs - 1000 / rateLimit - BURST_MS) ? judge.stage.live.length : 1;
    const bursts = burstsAt(judge.nowMs);
    const owed = burstsAt(queue.leasedAtMs) > bursts ? Math.min(queue.burst, bursts) : queue.burst;
    queue.burst = isCounted ? Math.max(0, owed - rested) + 1 : 0;
    if (queue.burst > bursts + (rateLimit * (BURST_MS + SLACK_MS)) / 1000)
      judge.fail("rateLimit", `${name} makes a burst of ${queue.burst.toFixed(2)} beyond ${rateLimit} a second`);
  }
  if (maxInFlight > 0 && !isExcused) {
    const sinceMs = steadySinceMs("maxInFlight");
    const count = [...queue.leasesOut()].filter((lease) => lease.isLive && lease.leasedAtMs > sinceMs).length;
    if (count > maxInFlight) judge.fail("maxInFlight", `${name} makes ${count} live leases, of ${maxInFlight} allowed`);
  }
}

/** Whether the queue's `rateLimit` may be why no more has gone out since then. */
export function mayRateBind({ policies, leaseTimes, judge }: QueueRecord, sinceMs: number) {
  const { rateLimit } = policies.latest.policy;
  const count = leaseTimes.length - 1 - leaseTimes.findLastIndex((atMs) => atMs < sinceMs);
  return rateLimit > 0 && count >= Math.floor(((judge.nowMs - sinceMs) / 1000) * rateLimit * BINDING_SHARE);
}

/** The same for `maxInFlight`. Between replicas, a permit that is on its way is under no lease. */
export function mayInFlightBind({ policies, atLimitAtMs, leasedAtMs, judge }: QueueRecord, sinceMs: number) {
  const isShared = judge.stage.live.length > 1;
  return policies.latest.policy.maxInFlight > 0 && (atLimitAtMs >= sinceMs || (isShared && leasedAtMs >= sinceMs));
}
