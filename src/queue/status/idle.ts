import type { LogError } from "../../log/log-error.js";

/** In the order in which one partition's cause stands for the whole queue. These names travel between replicas. */
const IDLE_CAUSES = [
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

export type IdleCause = (typeof IDLE_CAUSES)[number];

/** Why a stream is given nothing. */
export interface Idle {
  readonly cause: IdleCause;
  readonly detail: string;
}

export const PAUSED: Idle = { cause: "paused", detail: "an operator has paused the queue" };
const CAUGHT_UP: Idle = { cause: "caught-up", detail: "no message is waiting" };

export function idleFromError({ kind, message }: LogError): Idle {
  return { cause: kind === "unreachable" ? "unreachable" : "blocked", detail: message };
}

export function foremost(found: readonly Idle[]): Idle {
  return found.reduce((a, b) => (IDLE_CAUSES.indexOf(b.cause) < IDLE_CAUSES.indexOf(a.cause) ? b : a), CAUGHT_UP);
}
