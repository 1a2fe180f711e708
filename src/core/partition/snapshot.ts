import type { Checkpoint, LeaseRange, Lineage } from "../checkpoint/checkpoint.js";
import type { DeadLetterNote } from "../checkpoint/dead-letter-notes.js";
import type { Note } from "../checkpoint/notes.js";
import { type Entry, NO_KEY, UNKNOWN_KEY } from "../checkpoint/patch.js";
import type { Moment } from "../moment.js";
import type { Ordering } from "../policy.js";
import type { Inheritance } from "./inheritance.js";
import type { OpenMessage } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import { MAX_CHECKPOINT_RUNS, type Progress } from "./progress.js";
import type { Row } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";

/** More than any checkpoint has room for. They bound the cost of taking one. */
export const MAX_RETRY_NOTES = 1600;
const MAX_DEAD_LETTER_NOTES = 3100;

/** How an open message is stored. A state or a fate that is added must be given its place here, or this does not compile. */
export function entryOfMessage(
  message: OpenMessage,
  isUnread: boolean,
  { nowMs, wallMs }: Moment,
  handOver: boolean,
): Entry {
  const { offset, hasExpired, state, term, serial, timestampMs, bytes, lastError: error } = message;
  const keyHash = isUnread ? UNKNOWN_KEY : (message.line?.hash ?? NO_KEY);
  const entry = (attempts: number, waitMs: number, lease?: Entry["lease"]): Entry => {
    const isDeadLetter = message.fate.kind === "dead-letter";
    const isWaived = message.timing === "waived";
    return { offset, attempts, hasExpired, isWaived, waitMs, lease, error, keyHash, isDeadLetter, timestampMs, bytes };
  };
  const { attempts } = message;
  switch (message.fate.kind) {
    case "dead-letter":
      return entry(attempts, 0);
    case "worker":
      break;
    default:
      return message.fate satisfies never;
  }
  switch (state.kind) {
    case "leased":
      if (handOver)
        return entry(attempts, waitUntil(message.rank, nowMs), { term, serial, ageMs: ageOf(message, nowMs) });
      // No commit has to follow a first lease, so none counts it.
      return entry(attempts > 1 ? attempts : 0, 0);
    case "delayed":
      return entry(attempts, waitUntil(message.rank, nowMs));
    case "scheduled":
      return entry(0, waitOnWall(message.rank, wallMs));
    case "maybe-leased":
    case "unread":
    case "parked":
    case "fresh":
    case "ready":
    case "loading":
    case "set-aside":
    case "awaiting-dead-letter":
    case "writing-dead-letter":
    case "finished":
      return entry(attempts, 0);
  }
}

export function entryOfRow(row: Row, { nowMs, wallMs }: Moment): Entry {
  const { offset, attempts, hasExpired, isWaived, error, keyHash, timestampMs, scheduledAtMs } = row;
  const waitMs = scheduledAtMs > 0 ? waitOnWall(scheduledAtMs, wallMs) : waitUntil(row.dueAtMs, nowMs);
  return {
    offset,
    attempts,
    hasExpired,
    isWaived,
    waitMs,
    lease: undefined,
    error,
    keyHash,
    isDeadLetter: false,
    timestampMs,
    bytes: 0,
  };
}

/**
 * What a checkpoint that names no state record can hold of a ledger, and perhaps more. Only a hand-over lists live leases: after a crash the list would be
 * out of date, and would hold messages back for workers that may have died with the server.
 */
export function snapshot(
  lineage: Lineage,
  ordering: Ordering,
  messages: OpenMessages,
  rows: Rows,
  progress: Progress,
  inheritance: Inheritance,
  moment: Moment,
  handOver: boolean,
): Checkpoint {
  const { nowMs, wallMs } = moment;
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
    const entry = entryOfMessage(message, false, moment, handOver);
    if (entry.isDeadLetter) deadLetters.push(entry);
    else if (handOver && message.state.kind === "maybe-leased") cover(entry.offset + 1, waitUntil(message.rank, nowMs));
    else (entry.lease === undefined ? retries : leases).push(entry);
  }
  for (const row of firstOf(rows.withAttempts(), MAX_RETRY_NOTES)) retries.push(entryOfRow(row, moment));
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
    edges: progress.finished.firstEdges(2 * MAX_CHECKPOINT_RUNS),
    notes: leases.concat(retries),
    leaseRange,
    leaseOrdering: hasLeases ? inheritance.leaseOrdering(lineage.term, ordering, nowMs) : undefined,
    deadLetters,
  };
}

function ageOf({ sinceMs }: OpenMessage, nowMs: number): number {
  return Math.max(0, Math.round(nowMs - sinceMs));
}

function waitUntil(untilMs: number, nowMs: number): number {
  return Math.max(0, Math.ceil(untilMs - nowMs));
}

/** It counts from the time that a patch is given, so that the two add up exactly. */
function waitOnWall(atMs: number, wallMs: number): number {
  return waitUntil(atMs, Math.round(wallMs));
}

function* firstOf<T>(items: Iterable<T>, most: number): Iterable<T> {
  let left = most;
  for (const item of items) {
    if (left-- === 0) return;
    yield item;
  }
}
