import type { Description } from "../../core/partition/description.js";
import type { Oldest } from "../../core/partition/listing.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { HoldUp } from "../../core/scheduling/scheduler.js";
import { describeQuota } from "../../log/throttles.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { Idle } from "./idle.js";
import type { Reasons } from "./reasons.js";
import { roughly } from "./roughly.js";
import { type Threat, threatTo } from "./threat.js";

/** From the least in need of attention to the most. */
export const CAUSES = [
  "caught-up",
  "scheduled",
  "fetching",
  "open-transaction",
  "message-held",
  "backoff",
  "hot-key",
  "workers-full",
  "last-attempt",
  "message-too-large",
  "kafka-quota",
  "rate-limit",
  "in-flight-limit",
  "no-workers",
  "buffer-full",
  "checkpoint-full",
  "outage-brake",
  "paused",
  "blocked",
  "kafka-unreachable",
] as const;

export type Cause = (typeof CAUSES)[number];

export interface Finding {
  readonly cause: Cause;
  readonly advice: string;
}

export interface Diagnosis extends PartitionId, Finding {
  readonly blocker?: Description | undefined;
  readonly threat?: Threat | undefined;
  /** Until its next scheduled message is due. */
  readonly nextDueInMs?: number | undefined;
}

/** A key with more than this waiting is the cause, whoever holds its head. */
const HOT_KEY_MESSAGES = 10;

/** For a fault, a pause or a take-over. */
export function findingOf({ cause, detail }: Idle): Finding {
  const sentence = detail.charAt(0).toUpperCase() + detail.slice(1);
  if (cause === "unreachable")
    return { cause: "kafka-unreachable", advice: `${sentence}; bring it back, and Sublet goes on by itself.` };
  if (cause === "blocked") return { cause, advice: `${sentence}; once that is mended, Sublet goes on by itself.` };
  if (cause === "kafka-quota") return { cause, advice: `${sentence}; raise that quota to go faster.` };
  if (cause === "paused") return { cause, advice: `${sentence}; resume it to go on.` };
  return { cause: "fetching", advice: `${sentence}; there is nothing to do.` };
}

/** Why one of this replica's partitions is where it is. */
export function diagnose(context: QueueContext, reasons: Reasons, owned: OwnedPartition): Diagnosis {
  const { topic, partition, ledger } = owned;
  const blocker = ledger.listing.oldest(context.clock.nowMs());
  const nextDueInMs =
    ledger.schedule.count > 0 ? Math.max(0, ledger.schedule.nextMs - context.clock.wallMs()) : undefined;
  const threat = threatTo(context, owned);
  return { topic, partition, blocker, threat, nextDueInMs, ...find(context, reasons, owned, blocker) };
}

/** For ready messages that no stream takes. */
function findingOfHoldUp(holdUp: HoldUp | undefined, name: string): Finding | undefined {
  switch (holdUp?.kind) {
    case "workers-full":
      return {
        cause: "workers-full",
        advice: `Messages are ready in ${name} and every worker is full; add workers or raise their concurrency.`,
      };
    case "too-large":
      return {
        cause: "message-too-large",
        advice: `Offset ${holdUp.offset} of ${name} has ${holdUp.bytes} bytes, more than any worker has left of its max_bytes, so smaller messages pass it; wait for jobs to end, raise max_bytes, or add a worker.`,
      };
    case "last-attempt":
      return {
        cause: "last-attempt",
        advice:
          holdUp.offset === undefined
            ? `Messages are ready in ${name}, and workers are kept clear for up to 2 s for a message's last attempt; there is nothing to do.`
            : `Offset ${holdUp.offset} of ${name} waits for a worker, because the last attempt of a message that has expired before never runs beside another such message; wait for those jobs to end, or add a worker.`,
      };
    case "no-workers":
    case "permits":
    case "payload":
    case undefined:
      return undefined;
  }
}

function find(context: QueueContext, reasons: Reasons, owned: OwnedPartition, blocker: Oldest | undefined): Finding {
  const { maxAttempts, rateLimit, maxInFlight } = context.settings.policy;
  const { ledger, name, marks } = owned;
  const idle = reasons.standstill() ?? reasons.partition(owned);
  const holdUp = reasons.holdUp(owned);
  if (idle !== undefined && (["unreachable", "blocked", "paused"].includes(idle.cause) || owned.phase !== "active"))
    return findingOf(idle);
  const refusal = blocker?.state === "dead-lettering" ? context.problems.get("dead letters") : undefined;
  const isFull = idle?.cause === "buffer-full" || idle?.cause === "checkpoint-full";
  /** For a deeper cause, which may have filled the budget or the checkpoint. */
  const withEffect = ({ cause, advice }: Finding): Finding => ({
    cause,
    advice: isFull ? `${advice} Meanwhile, ${idle.detail}.` : advice,
  });
  if (refusal !== undefined) return withEffect(findingOf({ cause: "blocked", detail: refusal.message }));

  const which = `offset ${blocker?.offset ?? ledger.progress.floor} of ${name}`;
  if (blocker?.state === "dead-lettering" && context.log.throttles.binds("produce"))
    return findingOf({
      cause: "kafka-quota",
      detail: `${describeQuota("produce")} holds back the dead letter of ${which}`,
    });
  if (reasons.brakes.isBraking() && blocker !== undefined && blocker.attempts >= maxAttempts) {
    const advice = `So many jobs fail that the outage brake keeps ${which} retrying past maxAttempts; mend what they fail on, or set outageBrake to false to dead-letter them.`;
    return withEffect({ cause: "outage-brake", advice });
  }
  if (idle?.cause === "checkpoint-full") {
    return {
      cause: idle.cause,
      advice: `The checkpoint is full of finishes behind offset ${ledger.progress.floor} of ${name}, and cannot spill because ${reasons.brakes.spillObstacle()}; so no new message starts until that is mended, or you finish, retry or skip that message.`,
    };
  }
  if (holdUp?.kind === "no-workers")
    return {
      cause: "no-workers",
      advice: `Messages are ready in ${name} and no worker is connected; start one. If one is running, its log says why it takes none, such as handlers that hang.`,
    };
  if (idle?.cause === "kafka-quota") return findingOf(idle);
  if (idle?.cause === "rate-limit")
    return {
      cause: idle.cause,
      advice: `The rateLimit of ${rateLimit} a second holds ${name} back; raise it to go faster.`,
    };
  if (idle?.cause === "in-flight-limit")
    return {
      cause: idle.cause,
      advice: `All ${maxInFlight} leases that maxInFlight allows are out; raise it to go faster.`,
    };
  const lackOfStreams = findingOfHoldUp(holdUp, name);
  // A stream that has a place could be given other messages, if they could be read.
  if (lackOfStreams !== undefined && (holdUp?.kind === "workers-full" || idle?.cause !== "buffer-full"))
    return lackOfStreams;
  if (idle?.cause === "buffer-full") {
    return {
      cause: idle.cause,
      advice: `Open messages of this queue or of others fill the memory budget, so ${name} is not read; finish or skip some, or raise maxBufferBytes.`,
    };
  }
  if (holdUp !== undefined && idle !== undefined) return findingOf(idle);
  if (blocker?.state === "delayed") {
    return {
      cause: "backoff",
      advice: `After attempt ${blocker.attempts}, ${which} waits ${roughly(blocker.dueInMs)} more for its retry; retry it now, or skip it.`,
    };
  }
  if (blocker?.state === "parked") {
    return {
      cause: "message-held",
      advice: `A job from before a Seek or a change of ordering still has the key of ${which}; wait for it.`,
    };
  }
  if (blocker?.state === "leased") {
    const { behind } = blocker;
    const held = `${blocker.workerId === "" ? "A worker" : `The worker ${JSON.stringify(blocker.workerId)}`} has held ${which} for ${roughly(blocker.heldForMs)}`;
    if (behind < HOT_KEY_MESSAGES)
      return { cause: "message-held", advice: `${held}; wait for it, or retry or skip the message.` };
    return {
      cause: "hot-key",
      advice: `${held}, and ${behind} messages of its key wait to go one at a time; spread them over more keys, or change the queue's ordering.`,
    };
  }
  if (idle?.cause === "open-transaction") {
    return {
      cause: idle.cause,
      advice: `A producer's transaction at offset ${marks?.stableOffset} of ${name} is still open; have it commit or abort, or wait for its timeout.`,
    };
  }
  const { schedule } = ledger;
  if (blocker === undefined && idle?.cause === "waiting" && schedule.count > 0 && !reasons.mayFindMore(owned)) {
    const { parked } = ledger.counts;
    const count = `${schedule.count}${owned.hasUnread ? " or more" : ""}`;
    const behind = parked === 0 ? "" : `, and ${parked} more behind them in key order`;
    const nextIn = roughly(Math.max(0, schedule.nextMs - context.clock.wallMs()));
    return {
      cause: "scheduled",
      advice: `Nothing is due. ${name} has ${count} scheduled${behind}; the next is due in ${nextIn}.`,
    };
  }
  return idle === undefined && blocker === undefined
    ? { cause: "caught-up", advice: "Nothing is waiting." }
    : findingOf({ cause: "fetching", detail: idle?.detail ?? `${name} is moving on` });
}
