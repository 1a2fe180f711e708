import type { PartitionId } from "../../core/partition-id.js";
import { describeQuota } from "../../log/throttles.js";
import type { Holding } from "../ownership/owned-partition.js";
import type { QueueParts } from "../queue-parts.js";
import { explainPartition, explainStandstill, type Idle } from "./idle.js";
import { describeEntry, type OpenMessage } from "./open-messages.js";

/** From the least in need of attention to the most. */
export const CAUSES = [
  "caught-up",
  "fetching",
  "open-transaction",
  "message-held",
  "backoff",
  "hot-key",
  "workers-full",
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
  readonly blocker?: OpenMessage | undefined;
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

function roughly(ms: number): string {
  const seconds = Math.round(ms / 1000);
  return seconds < 120
    ? `${seconds} s`
    : seconds < 7200
      ? `${Math.round(seconds / 60)} min`
      : `${Math.round(seconds / 3600)} h`;
}

/** Why each of this replica's partitions is where it is. */
export function diagnose(parts: QueueParts): Diagnosis[] {
  const nowMs = parts.context.clock.nowMs();
  return [...parts.ownership.holdings.values()].map((holding) => {
    const { topic, partition, ledger } = holding;
    const entry = ledger.entries.get(ledger.progress.floor);
    const blocker = entry && describeEntry(entry, nowMs);
    return { topic, partition, blocker, ...find(parts, holding, blocker, (entry?.line?.length ?? 1) - 1) };
  });
}

function find(parts: QueueParts, holding: Holding, blocker: OpenMessage | undefined, behind: number): Finding {
  const { context, dispatcher, peering, settler } = parts;
  const { maxAttempts, rateLimit, maxInFlight } = context.settings.policy;
  const { ledger, name, marks } = holding;
  const idle = explainStandstill(parts) ?? explainPartition(parts, holding);
  if (idle !== undefined && (["unreachable", "blocked", "paused"].includes(idle.cause) || holding.phase !== "active"))
    return findingOf(idle);
  const refusal = blocker?.state === "dead-lettering" ? context.problems.get("dead letters") : undefined;
  if (refusal !== undefined) return findingOf({ cause: "blocked", detail: refusal.message });

  const which = `offset ${ledger.progress.floor} of ${name}`;
  if (blocker?.state === "dead-lettering" && context.log.throttles.binds("produce"))
    return findingOf({
      cause: "kafka-quota",
      detail: `${describeQuota("produce")} holds back the dead letter of ${which}`,
    });
  const workers = dispatcher.streams.size + peering.remoteWorkers;
  if (settler.braking && maxAttempts > 0 && blocker !== undefined && blocker.attempts >= maxAttempts) {
    const advice = `So many jobs fail that the outage brake keeps ${which} retrying past maxAttempts; mend what they fail on, or set outageBrake to false to dead-letter them.`;
    return { cause: "outage-brake", advice };
  }
  if (idle?.cause === "checkpoint-full") {
    return {
      cause: idle.cause,
      advice: `The checkpoint is full of finishes behind ${which}, so no new message starts; finish, retry or skip that message.`,
    };
  }
  if (ledger.readyCount > 0 && workers === 0)
    return { cause: "no-workers", advice: `Messages are ready in ${name} and no worker is connected; start one.` };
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
  if (ledger.readyCount > 0 && idle?.cause !== "fetching") {
    return {
      cause: "workers-full",
      advice: `Messages are ready in ${name} and every worker is full; add workers or raise their concurrency.`,
    };
  }
  if (idle?.cause === "buffer-full") {
    return {
      cause: idle.cause,
      advice: `Open messages fill the memory budget, so ${name} is not read; finish or skip some, or raise maxBufferBytes.`,
    };
  }
  if (blocker?.state === "delayed") {
    return {
      cause: "backoff",
      advice: `After attempt ${blocker.attempts}, ${which} waits ${roughly(blocker.dueInMs)} more for its retry; retry it now, or skip it.`,
    };
  }
  if (blocker?.state === "leased") {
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
  return idle === undefined && blocker === undefined
    ? { cause: "caught-up", advice: "Nothing is waiting." }
    : findingOf({ cause: "fetching", detail: idle?.detail ?? `${name} is moving on` });
}
