import { LeaseFailureReason } from "../../../gen/sublet/v1/dispatch_pb.js";
import { type LeaseRecord, SLACK_MS } from "./lease-record.js";

const { EXPIRED, INVALID_ID, LEASED_AGAIN, MAX_LEASE, NOT_COMMITTED, UNAVAILABLE } = LeaseFailureReason;
const JITTER = 0.2;

export type Settlement =
  | { readonly verb: "ack"; readonly waitForCommit: boolean }
  | { readonly verb: "retry"; readonly delayMs?: number }
  | { readonly verb: "release" | "reject" }
  | { readonly verb: "extend"; readonly durationMs: number };

export type Answer = "ok" | "no answer" | LeaseFailureReason;

/** Whether the settlement may or may not have taken effect. */
export function isInDoubt(answer: Answer) {
  return answer === "no answer" || answer === UNAVAILABLE || answer === NOT_COMMITTED;
}

/** Notes a settlement as it is sent. Call the result with its answer. */
export function settling(lease: LeaseRecord, settlement: Settlement) {
  const { queue, stream, message } = lease;
  const { judge, policies } = queue;
  const sentAtMs = judge.nowMs;
  const wasLive = lease.isLive;
  const answered =
    settlement.verb === "extend"
      ? extending(lease, settlement.durationMs)
      : settlement.verb === "ack"
        ? acking(lease, settlement.waitForCommit)
        : nacking(lease, settlement);
  if (settlement.verb !== "extend") {
    lease.isLetGo = true;
    lease.settlements++;
  }
  const { surelyUntilMs, settlements } = lease;

  return (given: Answer) => {
    // A replica sends a nack again if its link breaks, and is then refused if the first one has had its effect.
    const mayBeResent = judge.mayHaveLostLeases(sentAtMs) || queue.rebalancedAtMs >= sentAtMs;
    const isNack = settlement.verb !== "ack" && settlement.verb !== "extend";
    const answer = isNack && mayBeResent && (given === LEASED_AGAIN || given === EXPIRED) ? "no answer" : given;
    const isTimely = wasLive && judge.nowMs < surelyUntilMs;
    const isUntouched = !lease.mayBeRevoked && !message.partition.wasUpset(lease.leasedAtMs) && !message.removedBy;
    const isAlone = lease.settlements === settlements && (settlement.verb === "ack" || message.finishes === 0);
    const isRefused = answer !== "ok" && answer !== MAX_LEASE && !isInDoubt(answer);
    if (answer === INVALID_ID) {
      if (policies.hasExisted(lease.leasedAtMs - SLACK_MS, false))
        judge.fail("settle", `${settlement.verb} of ${lease.name} gave INVALID_ID`);
    } else if (isRefused && isTimely && isUntouched && isAlone && (settlement.verb !== "extend" || lease.isLive))
      judge.fail("settle", `${settlement.verb} of the live lease ${lease.name} gave ${LeaseFailureReason[answer]}`);
    if (answer === "ok" && settlement.verb !== "extend") {
      lease.isSettled = true;
      lease.wasSettledInTime ||= isTimely;
    }
    if (answer === "ok" && isTimely && !lease.isBrought) stream.trustedAtMs = Math.max(stream.trustedAtMs, sentAtMs);
    answered(answer);
  };
}

function acking({ message, queue: { judge } }: LeaseRecord, waitForCommit: boolean) {
  const sentAtMs = judge.nowMs;
  message.finishes++;
  return (answer: Answer) => {
    if (answer === "ok") message.finished = { sentAtMs, answeredAtMs: judge.nowMs };
    else if (!isInDoubt(answer)) message.finishes--;
    if (answer === "ok" && waitForCommit) message.storedAtMs = Math.min(message.storedAtMs, judge.nowMs);
  };
}

function nacking(lease: LeaseRecord, nack: Extract<Settlement, { verb: "retry" | "release" | "reject" }>) {
  const { message, queue, attempt } = lease;
  const { judge, policies } = queue;
  const { verb } = nack;
  const sentAtMs = judge.nowMs;
  const wasRejected = message.mayBeRejected;
  /** A nack that follows an accepted one changes nothing, unless that one has been forgotten. */
  const isRepeat = lease.nack !== undefined && !message.partition.mayHaveForgotten(lease.leasedAtMs);
  const isFirst = lease.settlements === 0;
  const wasReleased = lease.mayBeReleased;
  message.nacksOut++;
  if (!isRepeat) {
    lease.mayBeReleased ||= verb === "release";
    message.mayBeRejected ||= verb === "reject";
  }
  return (answer: Answer) => {
    message.nacksOut--;
    const isOnly = isFirst && lease.settlements === 1;
    if (answer !== "ok" && !isInDoubt(answer)) {
      if (isOnly) lease.mayBeReleased = wasReleased;
      if (isOnly && verb === "reject" && message.lastLease === lease && message.resolvedUntilMs < sentAtMs)
        message.mayBeRejected = wasRejected;
      return;
    }
    const backoffs = policies.since(sentAtMs).map(({ policy }) => policy.backoff);
    const centres = backoffs.map((each) => Math.min(each.maxMs, each.initialMs * each.multiplier ** (attempt - 1)));
    const asked = verb === "retry" ? nack.delayMs : 0;
    const mostDelayMs = asked ?? Math.max(...backoffs.map(({ maxMs }) => maxMs));
    const leastDelayMs = asked ?? Math.floor(Math.min(...centres) * (1 - JITTER));
    if (!isRepeat) message.dueByMs = Math.max(message.dueByMs, judge.nowMs + mostDelayMs);
    if (answer === "ok" && isOnly) lease.nack = { verb, sentAtMs, leastDelayMs, answeredAtMs: judge.nowMs };
  };
}

function extending(lease: LeaseRecord, durationMs: number) {
  const { queue } = lease;
  const { judge, policies } = queue;
  const sentAtMs = judge.nowMs;
  const leastEndMs = () => {
    const maxLeaseMs = Math.min(...policies.since(sentAtMs).map(({ policy }) => policy.maxLeaseMs));
    return Math.min(sentAtMs + durationMs, lease.leasedAtMs + maxLeaseMs) - SLACK_MS;
  };
  lease.surelyUntilMs = Math.min(lease.surelyUntilMs, leastEndMs());
  lease.extendsOut++;
  queue.keep(lease);
  queue.longestLeaseMs = Math.max(queue.longestLeaseMs, durationMs);
  return (answer: Answer) => {
    lease.extendsOut--;
    const isExtended = answer === "ok" || answer === MAX_LEASE;
    lease.surelyUntilMs = isExtended ? leastEndMs() : Math.min(lease.surelyUntilMs, leastEndMs());
    if (isExtended || isInDoubt(answer)) lease.maybeUntilMs = Math.max(lease.maybeUntilMs, judge.nowMs + durationMs);
  };
}
