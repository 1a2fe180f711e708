import { type Entry, State } from "../../core/partition/entry.js";
import { comparePartitions, type PartitionId } from "../../core/partition-id.js";
import type { QueueParts } from "../queue-parts.js";

export type MessageState = "ready" | "leased" | "delayed" | "parked" | "dead-lettering";

export interface Place extends PartitionId {
  readonly offset: number;
}

export interface OpenMessage extends Place {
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

export function comparePlaces(a: Place, b: Place): number {
  return comparePartitions(a, b) || a.offset - b.offset;
}

function stateOf({ state, failedWrites }: Entry): MessageState {
  if (failedWrites !== undefined) return "dead-lettering";
  return state === State.Leased
    ? "leased"
    : state === State.Delayed
      ? "delayed"
      : state === State.Parked
        ? "parked"
        : "ready";
}

export function describeEntry(entry: Entry, nowMs: number): OpenMessage {
  const { ledger, offset, attempts, lastError, state } = entry;
  const isLeased = state === State.Leased;
  return {
    topic: ledger.topic,
    partition: ledger.partition,
    offset,
    state: stateOf(entry),
    key: (entry.payload?.keyText() ?? (ledger.keys.ordering === "key" ? entry.line?.key : undefined))?.slice(
      0,
      MAX_KEY_BYTES,
    ),
    attempts,
    lastError,
    workerId: (isLeased && entry.holder?.options.workerId) || "",
    heldForMs: isLeased ? Math.max(0, nowMs - entry.leasedAtMs) : 0,
    dueInMs: isLeased || state === State.Delayed ? Math.max(0, entry.rank - nowMs) : 0,
  };
}

export interface MessageQuery {
  readonly state?: MessageState | undefined;
  readonly after?: Place | undefined;
  readonly most: number;
}

/** The first open messages of this replica's partitions that come after a place. */
export function listMessages({ ownership, context }: QueueParts, { state, after, most }: MessageQuery): OpenMessage[] {
  const found: OpenMessage[] = [];
  for (const { ledger } of [...ownership.holdings.values()].sort(comparePartitions)) {
    const order = after === undefined ? 1 : comparePartitions(ledger, after);
    if (order < 0 || found.length >= most) continue;
    const above = order === 0 ? (after?.offset ?? -1) : -1;
    const entries = [...ledger.entries.values()].filter(
      (entry) => entry.offset > above && (state === undefined || stateOf(entry) === state),
    );
    entries.sort((a, b) => a.offset - b.offset);
    for (const entry of entries.slice(0, most - found.length)) found.push(describeEntry(entry, context.clock.nowMs()));
  }
  return found;
}
