import type { Stream } from "../../core/lease/stream.js";
import { State } from "../../core/partition/entry.js";
import type { LogError } from "../../log/log-error.js";
import { describeQuota } from "../../log/throttles.js";
import type { Holding } from "../ownership/owned-partition.js";
import type { QueueParts } from "../queue-parts.js";

/** In the order in which one partition's cause stands for the whole queue. */
const CAUSES = [
  "paused",
  "worker-full",
  "rate-limit",
  "in-flight-limit",
  "unreachable",
  "blocked",
  "checkpoint-full",
  "buffer-full",
  "kafka-quota",
  "fetching",
  "open-transaction",
  "waiting",
  "caught-up",
] as const;

export type IdleCause = (typeof CAUSES)[number];

export interface Idle {
  readonly cause: IdleCause;
  readonly detail: string;
}

const PAUSED: Idle = { cause: "paused", detail: "an operator has paused the queue" };
const CAUGHT_UP: Idle = { cause: "caught-up", detail: "no message is waiting" };

export function idleFromError({ kind, message }: LogError): Idle {
  return { cause: kind === "unreachable" ? "unreachable" : "blocked", detail: message };
}

/** Why the whole queue hands out nothing, if that is so. */
export function explainStandstill({ context, group, ownership }: QueueParts): Idle | undefined {
  if (group.isLive && ownership.isVerified) return undefined;
  const problem = group.problem ?? context.problems.get("topics");
  if (problem !== undefined) return idleFromError(problem);
  return { cause: "fetching", detail: `joining the consumer group "${context.settings.group}"` };
}

/** What holds one partition back, other than workers. */
export function explainPartition(parts: QueueParts, { ledger, name, marks, phase }: Holding): Idle | undefined {
  const { context, peering, feeder, settler } = parts;
  const { policy } = context.settings;
  if (context.board.paused) return PAUSED;
  const limit = ledger.readyCount > 0 && !ledger.checkpointFull ? peering.bindingLimit : undefined;
  if (limit === "rate") return { cause: "rate-limit", detail: `the queue's rateLimit is ${policy.rateLimit} a second` };
  if (limit === "in-flight")
    return { cause: "in-flight-limit", detail: `the queue's maxInFlight is ${policy.maxInFlight}` };
  const problem = context.problems.get(name) ?? context.problems.get(`${name} again`);
  if (problem !== undefined) return idleFromError(problem);
  if (ledger.checkpointFull) {
    const detail = `the checkpoint of ${name} is full: it takes no new offsets until older ones finish, starting with ${ledger.progress.floor}`;
    return { cause: "checkpoint-full", detail };
  }
  const unread = marks === undefined || ledger.position < marks.stableOffset;
  if (feeder.starved && unread)
    return { cause: "buffer-full", detail: "open messages fill maxBufferBytes, so no more are read" };
  const delayed = ledger.lanes.count(State.Delayed);
  const waiting = delayed + ledger.keys.parked > 0;
  // A throttled fetch does not say where the log ends, so a partition with nothing open may not be caught up.
  const needsRead =
    ledger.lanes.loading.size > 0 || (unread && ledger.readyCount === 0) || ledger.progress.floor >= ledger.position;
  if (phase === "active" && needsRead && context.log.throttles.binds("fetch"))
    return { cause: "kafka-quota", detail: `${describeQuota("fetch")} slows the reading of ${name}` };
  if (phase !== "active" || ledger.lanes.loading.size > 0 || (unread && !waiting && ledger.readyCount === 0)) {
    return { cause: "fetching", detail: `${name} is being read` };
  }
  if (marks !== undefined && !unread && marks.stableOffset < marks.endOffset) {
    return {
      cause: "open-transaction",
      detail: `a producer's transaction at offset ${marks.stableOffset} of ${name} is still open`,
    };
  }
  if (!waiting) return undefined;
  const brake = settler.braking ? "; too many jobs are failing, so the outage brake retries them past maxAttempts" : "";
  return {
    cause: "waiting",
    detail: `in ${name}, ${ledger.keys.parked} wait behind their key and ${delayed} for a retry${brake}`,
  };
}

/** Why a stream is being given nothing. */
export function explainIdle(parts: QueueParts, stream: Stream): Idle {
  if (parts.context.board.paused) return PAUSED;
  if (stream.clearing || stream.alone !== undefined) {
    return { cause: "worker-full", detail: "this stream is kept clear for a message that must run alone" };
  }
  if ((stream.isFull && stream.reserved === 0) || stream.outOfBytes || stream.savingFor > 0) {
    return { cause: "worker-full", detail: `this stream holds ${stream.load} leases, of ${stream.heldBytes} bytes` };
  }
  return foremost([explainOwnIdle(parts), ...parts.peering.idleElsewhere()]);
}

/** Why this replica's own partitions give nothing. */
export function explainOwnIdle(parts: QueueParts): Idle {
  const standstill = explainStandstill(parts);
  if (standstill !== undefined) return standstill;
  const { context, ownership } = parts;
  const found = context.problems.all.map(idleFromError);
  for (const holding of ownership.holdings.values()) {
    const idle = explainPartition(parts, holding);
    if (idle !== undefined) found.unshift(idle);
    if (holding.ledger.readyCount > 0)
      found.push({ cause: "fetching", detail: "messages are ready, and on their way" });
  }
  if (ownership.pending.length > 0) found.push({ cause: "fetching", detail: "partitions are being taken over" });
  return foremost(found);
}

function foremost(found: readonly Idle[]): Idle {
  return found.reduce((a, b) => (CAUSES.indexOf(b.cause) < CAUSES.indexOf(a.cause) ? b : a), CAUGHT_UP);
}
