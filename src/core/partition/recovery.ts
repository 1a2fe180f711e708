import type { Checkpoint } from "../checkpoint/checkpoint.js";
import { ERROR_NOT_KEPT } from "../checkpoint/error-gist.js";
import { type Entry, NO_KEY, readPatch, UNKNOWN_KEY } from "../checkpoint/patch.js";
import { OffsetSet } from "../collections/offset-set.js";
import { Usage } from "../memory/usage.js";
import type { Moment } from "../moment.js";
import { MAX_DELAY_MS, type Ordering } from "../policy.js";
import { Changes } from "./changes.js";
import type { KeyLine } from "./key-line.js";
import { KeyOrder } from "./key-order.js";
import { MAX_ROW_ATTEMPTS } from "./rows/row.js";
import { Rows } from "./rows/rows.js";
import { underNewDelay } from "./schedule/timetable.js";

/** An open message that a row cannot hold: it has a live lease, or is bound for the dead-letter topic. */
export interface Unshrunk extends Entry {
  /** When its entry was written, on this server's clock. */
  readonly writtenMs: number;
  line?: KeyLine | undefined;
}

const NOT_READ = { keyHash: UNKNOWN_KEY, timestampMs: -1, bytes: 0 } as const;

/**
 * Puts a partition's state together from a checkpoint and its patches, for a ledger to start from. A large state is
 * built in steps, so that the server can do other work between them: `apply` for each record, and then `lineUp`.
 */
export class Recovery {
  readonly usage = new Usage();
  readonly rows = new Rows(this.usage);
  readonly unshrunk = new Map<number, Unshrunk>();
  readonly changes = new Changes();
  readonly finished: OffsetSet;
  readonly keys: KeyOrder;
  private read: number;
  private hasPatches = false;

  /** It forgets all from `endOffset` on. */
  constructor(
    readonly checkpoint: Checkpoint,
    private readonly moment: Moment,
    readonly ordering: Ordering,
    private readonly delayMs: number,
    private readonly endOffset = Infinity,
  ) {
    const { edges, epoch, deadLetters = [], notes, writtenAtMs } = checkpoint;
    const finished = new OffsetSet(edges);
    this.finished = finished;
    this.keys = new KeyOrder(ordering, this.rows, () => finished.floor, this.usage, epoch);
    this.read = finished.floor;
    // A scheduled message has no note, so one with no attempts has been leased or let go by an operator.
    for (const note of notes)
      this.put(
        { ...note, ...NOT_READ, error: note.error ?? "", isDeadLetter: false, isWaived: note.attempts === 0 },
        writtenAtMs,
      );
    for (const note of deadLetters)
      this.put({ ...note, ...NOT_READ, hasExpired: false, waitMs: 0, isDeadLetter: true }, writtenAtMs);
  }

  /** Whether its finished offsets may be more than a checkpoint holds. */
  get isFromPatches(): boolean {
    return this.hasPatches;
  }

  /** Every open message below this stands in its key's line, and need not be read until its turn comes. */
  get position(): number {
    return this.read;
  }

  /** A time that was written by a wall clock, on this server's steady one. */
  steadyMs(wallMs: number): number {
    // A writer whose clock ran ahead must not make anything wait longer than it meant to.
    return this.moment.nowMs - Math.max(0, this.moment.wallMs - wallMs);
  }

  /** Lays a patch over all before it, and returns its weight. Throws a RangeError if it is damaged. */
  apply(patch: Uint8Array): number {
    this.hasPatches = true;
    return readPatch(patch, (item, { term, writtenAtMs, ordering, delayMs }) => {
      if ("from" in item) {
        this.finish(item.from, Math.min(item.to, this.endOffset));
        return;
      }
      const keyHash = ordering === this.ordering ? item.keyHash : UNKNOWN_KEY;
      if (item.attempts === 0 && item.waitMs > 0 && item.lease === undefined && !item.isDeadLetter) {
        const atMs = underNewDelay(writtenAtMs + item.waitMs, item.timestampMs, delayMs, this.delayMs);
        this.put({ ...item, keyHash, waitMs: 0 }, writtenAtMs, atMs);
        return;
      }
      // Only the last commit of a term lists leases, and the next owner's first commit puts that list out of date.
      const isOver = item.lease !== undefined && term !== this.checkpoint.term;
      const isSame = !isOver && keyHash === item.keyHash;
      this.put(isSame ? item : { ...item, keyHash, ...(isOver && { lease: undefined, waitMs: 0 }) }, writtenAtMs);
    });
  }

  /** Puts up to `most` more messages in their lines, after the last patch. Returns whether it is done. */
  lineUp(most: number): boolean {
    const { rows, keys, finished } = this;
    // A range has to be laid over messages as they are read.
    if (this.checkpoint.leaseRange !== undefined) return true;
    for (let left = most; left > 0; left--) {
      const offset = finished.nextMissing(this.read);
      this.read = offset;
      const other = this.unshrunk.get(offset);
      const keyHash = other?.keyHash ?? rows.keyHashOf(offset) ?? UNKNOWN_KEY;
      if (keyHash === UNKNOWN_KEY) return true;
      this.read++;
      if (other === undefined) {
        const isFirst = keys.joinAsRow(keyHash, offset);
        const isDelayed = (rows.dueAtMsOf(offset) as number) > this.moment.nowMs;
        const isScheduled = (rows.scheduledAtMsOf(offset) as number) > 0;
        rows.setState(offset, isScheduled ? "scheduled" : isDelayed ? "delayed" : isFirst ? "due" : "parked");
      } else if (keyHash !== NO_KEY) {
        other.line = keys.lineOf(keyHash);
        other.line.push(offset);
      }
    }
    return false;
  }

  /** Counts these offsets as finished, however scattered. For a checkpoint that has nothing above its first offset. */
  skip(from: number, to: number): void {
    this.hasPatches = true;
    if (from < to) this.finish(from, to);
  }

  private finish(from: number, to: number): void {
    const { rows } = this;
    for (let offset = rows.next(from); offset < to; offset = rows.next(offset)) rows.delete(offset);
    this.finished.add(from, to);
    this.changes.add(from, to);
  }

  private put(entry: Entry, writtenAtMs: number, scheduledAtMs = 0): void {
    const { offset, hasExpired, isWaived = false, keyHash, timestampMs, error, isDeadLetter } = entry;
    if (offset >= this.endOffset || this.finished.has(offset)) return;
    const writtenMs = this.steadyMs(writtenAtMs);
    const waitMs = Math.min(entry.waitMs, MAX_DELAY_MS);
    const dueAtMs = writtenMs + waitMs;
    this.changes.addNotable(offset);
    this.rows.delete(offset);
    this.unshrunk.delete(offset);
    if (isDeadLetter) this.unshrunk.set(offset, { ...entry, writtenMs, error: error || ERROR_NOT_KEPT });
    // A lease that ran out while no server could take its ack says nothing about the message.
    else if (entry.lease !== undefined && dueAtMs > this.moment.nowMs)
      this.unshrunk.set(offset, { ...entry, writtenMs, waitMs });
    else {
      const attempts = Math.min(entry.attempts, MAX_ROW_ATTEMPTS);
      const state = "unread";
      this.rows.add({
        offset,
        state,
        dueAtMs,
        scheduledAtMs,
        isWaived,
        keyHash,
        attempts,
        hasExpired,
        serial: 0,
        termsAgo: 0,
        wasNacked: false,
        timestampMs,
        error,
      });
    }
  }
}
