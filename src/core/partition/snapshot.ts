import type { Board } from "../board.js";
import type { Checkpoint, Note } from "../checkpoint/checkpoint.js";
import type { PartitionId } from "../partition-id.js";
import { MAX_DELAY_MS } from "../policy.js";
import { type Entry, State, UNKNOWN_TERM } from "./entry.js";
import { Ledger } from "./ledger.js";

/** One moment on both clocks: the steady one that timers use, and the one that other servers share. */
export interface Moment {
  readonly nowMs: number;
  readonly wallMs: number;
}

/** More than any checkpoint has room for. It bounds the cost of taking one. */
const MAX_RETRY_NOTES = 1500;

/**
 * What to store for a ledger. Only a hand-over lists live leases: after a crash the list would be
 * out of date, and would hold messages back for workers that may have died with the server.
 */
export function snapshot(ledger: Ledger, { nowMs, wallMs }: Moment, handOver: boolean): Checkpoint {
  const waitMs = (untilMs: number): number => Math.max(0, Math.ceil(untilMs - nowMs));
  const note = ({ offset, attempts, hasExpired, state, rank }: Entry): Note => ({
    offset,
    attempts,
    hasExpired,
    waitMs: state === State.Delayed ? waitMs(rank) : 0,
  });
  const isListed = (entry: Entry): boolean => handOver && entry.state === State.Leased && entry.term !== UNKNOWN_TERM;

  const notes: Note[] = [];
  if (handOver) {
    for (const entry of ledger.entries.values()) {
      if (!isListed(entry)) continue;
      const lease = { term: entry.term, serial: entry.serial, ageMs: Math.round(nowMs - entry.leasedAtMs) };
      notes.push({ ...note(entry), waitMs: waitMs(entry.rank), lease });
    }
  }
  let left = MAX_RETRY_NOTES;
  for (const entry of ledger.retried) {
    if (left-- === 0) break;
    if (!isListed(entry)) notes.push(note(entry));
  }
  const { blanket } = ledger;
  const { epoch, term, topicId } = ledger.lineage;
  return {
    epoch,
    term,
    topicId,
    writtenAtMs: Math.round(wallMs),
    edges: [...ledger.progress.finished.edges],
    notes,
    leaseRange:
      handOver && blanket !== undefined && blanket.untilMs > nowMs
        ? { belowOffset: blanket.belowOffset, waitMs: waitMs(blanket.untilMs) }
        : undefined,
  };
}

/** Starts the term after a checkpoint's. */
export function restore(board: Board, id: PartitionId, checkpoint: Checkpoint, { nowMs, wallMs }: Moment): Ledger {
  const { epoch, term, topicId, leaseRange: blanket } = checkpoint;
  const ledger = new Ledger(board, id, { epoch, term: term + 1, topicId }, checkpoint.edges);
  // A writer whose clock ran ahead must not make anything wait longer than it meant to.
  const writtenMs = nowMs - Math.max(0, wallMs - checkpoint.writtenAtMs);
  if (blanket !== undefined) ledger.blanket = { belowOffset: blanket.belowOffset, untilMs: writtenMs + blanket.waitMs };
  for (const { offset, attempts, hasExpired, waitMs, lease } of checkpoint.notes) {
    if (ledger.progress.finished.has(offset) || ledger.entries.get(offset) !== undefined) continue;
    const entry = ledger.open(offset);
    ledger.progress.admit(offset);
    entry.attempts = attempts;
    entry.hasExpired = hasExpired;
    if (lease === undefined || attempts > 1) ledger.retried.add(entry);
    const untilMs = writtenMs + Math.min(waitMs, MAX_DELAY_MS);
    if (lease !== undefined) {
      entry.term = lease.term;
      entry.serial = lease.serial;
      entry.leasedAtMs = writtenMs - lease.ageMs;
    }
    // A lease that ran out while no server could take its ack says nothing about the message.
    if (untilMs > nowMs) ledger.lanes.move(entry, lease === undefined ? State.Delayed : State.Leased, untilMs);
  }
  return ledger;
}
