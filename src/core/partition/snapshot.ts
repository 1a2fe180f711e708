import type { Checkpoint, LeaseRange, Lineage, Note } from "../checkpoint/checkpoint.js";
import type { DeadLetterNote } from "../checkpoint/dead-letter-notes.js";
import type { Moment } from "../moment.js";
import type { Ordering } from "../policy.js";
import type { Inheritance } from "./inheritance.js";
import type { OpenMessage } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";

/** More than any checkpoint has room for. They bound the cost of taking one. */
const MAX_RETRY_NOTES = 1500;
const MAX_DEAD_LETTER_NOTES = 3000;

/** How a checkpoint holds one open message. */
type Stored =
  | { readonly as: "lease" | "retry"; readonly note: Note }
  | { readonly as: "range"; readonly waitMs: number }
  | { readonly as: "dead-letter"; readonly note: DeadLetterNote };

/** A state or a fate that is added must be given its place here, or this does not compile. */
function store(message: OpenMessage, nowMs: number, handOver: boolean): Stored {
  const { offset, attempts, hasExpired, state, term, serial } = message;
  switch (message.fate.kind) {
    case "dead-letter":
      return { as: "dead-letter", note: { offset, attempts, error: message.lastError } };
    case "worker":
      break;
    default:
      return message.fate satisfies never;
  }
  const note = { offset, attempts, hasExpired, waitMs: 0 };
  const waitMs = waitUntil(message.rank, nowMs);
  switch (state.kind) {
    case "leased": {
      const lease = { term, serial, ageMs: Math.round(nowMs - message.sinceMs) };
      return handOver ? { as: "lease", note: { ...note, waitMs, lease } } : { as: "retry", note };
    }
    case "maybe-leased":
      return handOver ? { as: "range", waitMs } : { as: "retry", note };
    case "delayed":
      return { as: "retry", note: { ...note, waitMs } };
    case "unread":
    case "parked":
    case "fresh":
    case "ready":
    case "loading":
    case "set-aside":
    case "awaiting-dead-letter":
    case "writing-dead-letter":
    case "finished":
      return { as: "retry", note };
  }
}

/**
 * What to store for a ledger. Only a hand-over lists live leases: after a crash the list would be
 * out of date, and would hold messages back for workers that may have died with the server.
 */
export function snapshot(
  lineage: Lineage,
  ordering: Ordering,
  messages: OpenMessages,
  progress: Progress,
  inheritance: Inheritance,
  { nowMs, wallMs }: Moment,
  handOver: boolean,
): Checkpoint {
  const chosen = new Set([
    ...(handOver ? messages.leased.list() : []),
    ...firstOf(messages.deadLetters, MAX_DEAD_LETTER_NOTES),
    ...firstOf(messages.withHistory, MAX_RETRY_NOTES),
  ]);
  const leases: Note[] = [];
  const retries: Note[] = [];
  const deadLetters: DeadLetterNote[] = [];
  let leaseRange: LeaseRange | undefined;
  const cover = (belowOffset: number, waitMs: number): void => {
    leaseRange = {
      belowOffset: Math.max(belowOffset, leaseRange?.belowOffset ?? 0),
      waitMs: Math.max(waitMs, leaseRange?.waitMs ?? 0),
      firstLeaseTerm: inheritance.range?.firstLeaseTerm,
    };
  };
  for (const message of chosen) {
    const stored = store(message, nowMs, handOver);
    if (stored.as === "range") cover(message.offset + 1, stored.waitMs);
    else if (stored.as === "dead-letter") deadLetters.push(stored.note);
    else (stored.as === "lease" ? leases : retries).push(stored.note);
  }
  for (const { dueAtMs, ...note } of inheritance.notes) {
    if (!progress.finished.has(note.offset) && messages.get(note.offset) === undefined)
      retries.push({ ...note, waitMs: waitUntil(dueAtMs, nowMs) });
  }
  const { range } = inheritance;
  if (handOver && range !== undefined && range.untilMs > nowMs)
    cover(range.belowOffset, waitUntil(range.untilMs, nowMs));
  // A range stands in well only for first leases of one term, and low offsets that are listed would be under it anyway.
  const inheritedCount = leases.filter(({ lease }) => lease?.term === range?.firstLeaseTerm).length;
  const usualTerm =
    leaseRange !== undefined || inheritedCount * 2 > leases.length ? range?.firstLeaseTerm : lineage.term;
  const isPlain = ({ attempts, lease }: Note): boolean =>
    attempts <= 1 && lease?.term === usualTerm && lease?.serial === 1;
  leases.sort((a, b) => Number(isPlain(a)) - Number(isPlain(b)) || b.offset - a.offset);
  const hasLeases = leases.length > 0 || leaseRange !== undefined;
  return {
    ...lineage,
    writtenAtMs: Math.round(wallMs),
    edges: [...progress.finished.edges],
    notes: leases.concat(retries),
    leaseRange,
    leaseOrdering: hasLeases ? inheritance.leaseOrdering(lineage.term, ordering, nowMs) : undefined,
    deadLetters,
  };
}

function waitUntil(untilMs: number, nowMs: number): number {
  return Math.max(0, Math.ceil(untilMs - nowMs));
}

function* firstOf<T>(items: Iterable<T>, most: number): Iterable<T> {
  let left = most;
  for (const item of items) {
    if (left-- === 0) return;
    yield item;
  }
}
