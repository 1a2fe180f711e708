import { NO_KEY } from "../checkpoint/patch.js";
import type { KeyLine } from "./key-line.js";
import type { KeyOrder } from "./key-order.js";
import { DELAYED, LOADING, OpenMessage, PARKED, SCHEDULED, type State, UNREAD } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import { MAX_ROW_ATTEMPTS, MAX_ROW_SERIAL, MAX_ROW_TERMS_AGO, type Row, type RowState } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";

const STATES: Readonly<Record<RowState, State>> = {
  unread: UNREAD,
  parked: PARKED,
  delayed: DELAYED,
  due: LOADING,
  scheduled: SCHEDULED,
};

/** Turns a message that only waits into a row, and back. An open message is one or the other, never both. */
export class Shrinker {
  private readonly isFinished = (offset: number): boolean => this.progress.finished.has(offset);

  constructor(
    private readonly term: number,
    private readonly messages: OpenMessages,
    private readonly rows: Rows,
    private readonly keys: KeyOrder,
    private readonly progress: Progress,
  ) {}

  /** Drops its payload too. Returns false, and does nothing, if a row cannot hold it. */
  shrink(message: OpenMessage): boolean {
    const { offset, attempts, line, state: now } = message;
    const state = rowStateOf(now);
    const { term, serial } = message;
    // A late ack has to be held against the last lease.
    const termsAgo = term === 0 ? 0 : this.term - term;
    const fitsTerm = termsAgo >= 0 && termsAgo <= MAX_ROW_TERMS_AGO;
    const fits = fitsTerm && serial <= MAX_ROW_SERIAL && attempts <= MAX_ROW_ATTEMPTS;
    if (state === undefined || message.fate.kind !== "worker" || !fits || this.messages.isUnread(message)) return false;
    const { hasExpired, wasNacked, timestampMs, lastError: error } = message;
    const dueAtMs = state === "delayed" ? message.rank : -Infinity;
    const keyHash = line?.hash ?? NO_KEY;
    this.messages.forget(message);
    this.rows.add({
      offset,
      state,
      dueAtMs,
      scheduledAtMs: state === "scheduled" ? message.rank : 0,
      isWaived: message.timing === "waived",
      keyHash,
      attempts,
      hasExpired,
      serial,
      termsAgo,
      wasNacked,
      timestampMs,
      error,
    });
    if (line !== undefined) this.shrinkLine(line);
    return true;
  }

  shrinkLine(line: KeyLine): void {
    this.keys.shrink(line, this.isFinished);
  }

  /** Makes a message of a row that has been read. It is in no lane, and its `rank` is its retry time or its scheduled one. */
  open(row: Row): OpenMessage {
    // A short line is found through its rows, so the row goes last.
    const line = row.keyHash === NO_KEY ? undefined : this.keys.lineOf(row.keyHash);
    this.rows.delete(row.offset);
    const message = this.fill(this.messages.open(row.offset), row);
    message.line = line;
    if (row.attempts > 0 || row.error !== "" || row.isWaived) this.messages.remember(message, row.error);
    return message;
  }

  /** How a row would stand as a message. It is not opened. */
  preview(row: Row): OpenMessage {
    return Object.assign(this.fill(new OpenMessage(row.offset), row), {
      state: STATES[row.state],
      lastError: row.error,
    });
  }

  private fill(message: OpenMessage, row: Row): OpenMessage {
    message.attempts = row.attempts;
    message.hasExpired = row.hasExpired;
    message.term = row.serial > 0 ? this.term - row.termsAgo : 0;
    message.serial = row.serial;
    message.wasNacked = row.wasNacked;
    message.timestampMs = row.timestampMs;
    if (row.state === "delayed") message.rank = row.dueAtMs;
    if (row.state === "scheduled") message.rank = row.scheduledAtMs;
    if (row.isWaived) message.timing = "waived";
    return message;
  }
}

function rowStateOf({ kind }: State): RowState | undefined {
  if (kind === "parked" || kind === "delayed" || kind === "scheduled") return kind;
  return kind === "loading" || kind === "ready" ? "due" : undefined;
}
