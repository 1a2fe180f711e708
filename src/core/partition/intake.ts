import type { Message } from "../message.js";
import { State } from "./entry.js";
import type { Ledger } from "./ledger.js";
import type { Moment } from "./snapshot.js";

/** A stretch of the log. Offsets below `nextOffset` that it has no message for do not exist. */
export interface Batch {
  readonly messages: readonly Message[];
  readonly nextOffset: number;
}

/** Takes in a batch that was read at or before the ledger's position. */
export function receive(ledger: Ledger, { messages, nextOffset }: Batch, { nowMs, wallMs }: Moment): void {
  const { inKafka } = ledger.board.timings;
  for (const message of messages) {
    if (message.offset < ledger.position) continue;
    skipTo(ledger, message.offset);
    if (message.timestampMs >= 0) inKafka.observe(Math.max(0, wallMs - message.timestampMs));
    if (ledger.progress.finished.has(message.offset)) ledger.position++;
    else take(ledger, message, nowMs);
  }
  skipTo(ledger, nextOffset);
  // What an earlier owner finished need not be read again.
  ledger.position = ledger.progress.finished.nextMissing(ledger.position);
  ledger.wake();
}

function take(ledger: Ledger, message: Message, nowMs: number): void {
  const { offset } = message;
  const known = ledger.unread.size > 0 ? ledger.entries.get(offset) : undefined;
  // A message that has been leased has passed the filter before.
  const verdict =
    known?.state === State.Leased ||
    ledger.topic === ledger.board.redriveTopic ||
    (ledger.board.policy.filter?.(message, ledger.topic) ?? true);
  if (verdict === false) {
    ledger.board.outcomes.filtered++;
    skipTo(ledger, offset + 1);
    return;
  }
  ledger.position = offset + 1;
  const entry = known ?? ledger.open(offset);
  if (known !== undefined) ledger.unread.delete(known);
  ledger.lanes.setPayload(entry, message);
  if (known === undefined) entry.leasedAtMs = nowMs;
  if (verdict !== true) {
    entry.failedWrites = 0;
    ledger.remember(entry, `the filter could not be evaluated: ${verdict.error}`);
    ledger.offer(entry);
    return;
  }
  entry.line = ledger.keys.join(message);
  if (entry.line !== undefined && entry.line.head !== offset) {
    if (entry.state === State.Unread) ledger.offer(entry);
  } else if (entry.state === State.Unread && !ledger.cover(entry, nowMs)) {
    if (known === undefined) ledger.lanes.move(entry, State.Fresh, offset);
    else ledger.offer(entry);
  }
}

/** Moves the position up to `offset`, with nothing to do on the way. */
export function skipTo(ledger: Ledger, offset: number): void {
  if (offset <= ledger.position) return;
  if (ledger.unread.size > 0) {
    for (const entry of ledger.unread) if (entry.offset < offset) ledger.finish(entry.offset);
  }
  ledger.progress.skip(ledger.position, offset);
  ledger.position = offset;
  ledger.board.changed.add(ledger);
}

/**
 * Takes in a batch that was read again from `fromOffset`, for the payloads that were dropped.
 * With `ahead`, messages that will need theirs later get them too.
 *
 * @returns how many messages turned out to be gone from the log. They are finished.
 */
export function reload(ledger: Ledger, { messages, nextOffset }: Batch, fromOffset: number, ahead: boolean): number {
  for (const message of messages) {
    if (message.offset < fromOffset || message.offset >= ledger.position) continue;
    const entry = ledger.entries.get(message.offset);
    if (entry === undefined) {
      if (ahead) reopenParked(ledger, message);
    } else if (
      entry.payload === undefined &&
      (entry.state === State.Loading || (ahead && entry.state !== State.Leased))
    ) {
      ledger.restorePayload(entry, message);
    }
  }
  let gone = 0;
  let byOffset: Map<number, Message> | undefined;
  // Finishing one may bring forward the next of its key, which may be gone as well.
  for (let entry = ledger.lanes.loading.peek(); entry !== undefined; entry = ledger.lanes.loading.peek()) {
    if (entry.offset < fromOffset || entry.offset >= nextOffset) break;
    byOffset ??= new Map(messages.map((message) => [message.offset, message]));
    const message = byOffset.get(entry.offset);
    if (message !== undefined) ledger.restorePayload(entry, message);
    else {
      ledger.finish(entry.offset);
      gone++;
    }
  }
  ledger.board.outcomes.missed += gone;
  return gone;
}

function reopenParked(ledger: Ledger, message: Message): void {
  const line = ledger.keys.find(message);
  if (line === undefined || ledger.progress.finished.has(message.offset)) return;
  const entry = ledger.open(message.offset);
  entry.line = line;
  ledger.restorePayload(entry, message);
}
