import type { Moment } from "../moment.js";
import type { PartitionId, Place } from "../partition-id.js";
import type { Ordering } from "../policy.js";
import type { OpenMessage } from "./open-message.js";

export type MessageState = "ready" | "leased" | "delayed" | "scheduled" | "parked" | "dead-lettering";

/** An open message as operators see it. */
export interface Description extends Place {
  readonly state: MessageState;
  /** Its first bytes, one character each. */
  readonly key?: string | undefined;
  readonly attempts: number;
  readonly lastError: string;
  readonly workerId: string;
  readonly heldForMs: number;
  readonly dueInMs: number;
}

const MAX_KEY_BYTES = 256;

export function stateOf({ state, fate, isLeased }: OpenMessage): MessageState {
  if (fate.kind === "dead-letter") return "dead-lettering";
  if (isLeased) return "leased";
  return state.kind === "delayed" || state.kind === "scheduled" || state.kind === "parked" ? state.kind : "ready";
}

export function describe(
  { topic, partition }: PartitionId,
  ordering: Ordering,
  message: OpenMessage,
  { nowMs, wallMs }: Moment,
  keyOfLine = message.line?.key,
): Description {
  const { offset, attempts, lastError, isLeased } = message;
  const { kind } = message.state;
  const key = message.payload?.keyText() ?? (ordering === "key" ? keyOfLine : undefined);
  return {
    topic,
    partition,
    offset,
    state: stateOf(message),
    key: key?.slice(0, MAX_KEY_BYTES),
    attempts,
    lastError,
    workerId: message.hold?.holder.workerId ?? "",
    heldForMs: isLeased ? Math.max(0, nowMs - message.sinceMs) : 0,
    dueInMs:
      isLeased || kind === "delayed" || kind === "scheduled"
        ? Math.max(0, message.rank - (kind === "scheduled" ? wallMs : nowMs))
        : 0,
  };
}
