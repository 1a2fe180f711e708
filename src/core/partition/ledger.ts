import type { Board } from "../board.js";
import type { Lineage } from "../checkpoint/checkpoint.js";
import type { Ranked } from "../collections/heap.js";
import { OffsetMap } from "../collections/offset-map.js";
import { LeaseIdWriter, type LeaseScope } from "../lease/lease-id.js";
import { COST_BYTES } from "../memory/usage.js";
import type { Message } from "../message.js";
import type { PartitionId } from "../partition-id.js";
import { Entry, State, UNKNOWN_TERM } from "./entry.js";
import type { KeyLine } from "./key-line.js";
import { KeyOrder } from "./key-order.js";
import { Lanes } from "./lanes.js";
import { Progress } from "./progress.js";

/** With no limit on attempts, a suspect runs alone from this attempt on. */
const ISOLATE_FROM_ATTEMPT = 5;

/**
 * The open messages of one partition, for one term.
 *
 * `progress` alone decides what is committed. Entries carry the rest, and a parked message whose
 * payload was dropped has none: it is only an offset in its key's line.
 */
export class Ledger implements PartitionId, Ranked {
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  readonly topic: string;
  readonly partition: number;
  readonly scope: LeaseScope;
  readonly ids: LeaseIdWriter;
  readonly progress: Progress;
  readonly lanes: Lanes;
  readonly keys: KeyOrder;
  readonly entries = new OffsetMap<Entry>();
  /** The entries with attempts worth remembering, in the order of their first failure. */
  readonly retried = new Set<Entry>();
  /** The entries at or above `position`, which come from a checkpoint. */
  readonly unread = new Set<Entry>();
  /** The next offset to read from the log. */
  position: number;
  /** Until when the open offsets below `belowOffset` may be under leases of an earlier owner. */
  blanket: { readonly belowOffset: number; readonly untilMs: number } | undefined;
  /** Keys that are still under leases from before a Seek, by `EPOCH OFFSET`. */
  readonly earlierLeases = new Map<string, { readonly line: KeyLine; readonly untilMs: number }>();
  private resumedLast = false;

  constructor(
    readonly board: Board,
    { topic, partition }: PartitionId,
    readonly lineage: Lineage,
    edges: readonly number[],
  ) {
    this.topic = topic;
    this.partition = partition;
    this.scope = { queue: board.queue, topic, partition, epoch: lineage.epoch, term: lineage.term };
    this.ids = new LeaseIdWriter(this.scope);
    this.progress = new Progress(edges, board.usage);
    this.lanes = new Lanes(board);
    this.keys = new KeyOrder(topic === board.redriveTopic ? "none" : board.policy.ordering, board.usage, lineage.epoch);
    this.position = this.progress.floor;
  }

  /** Messages that wait for nothing but a worker, or for their payload. */
  get readyCount(): number {
    const { lanes } = this;
    return lanes.fresh.size + lanes.resumed.size + lanes.loading.size + lanes.count(State.Isolated);
  }

  /** Messages that an ordinary stream could be given now, as far as can be told without leasing them. */
  get leasableCount(): number {
    return this.peek() === undefined ? 0 : this.lanes.resumed.size + (this.checkpointFull ? 0 : this.lanes.fresh.size);
  }

  /** Whether a message is held back because the checkpoint has no room for its finish. */
  get checkpointFull(): boolean {
    const next = this.lanes.fresh.peek();
    return next !== undefined && !this.canAdmit(next.offset);
  }

  canAdmit(offset: number): boolean {
    return this.progress.canAdmit(offset, this.board.finishedRoomBytes);
  }

  open(offset: number): Entry {
    const entry = new Entry(this, offset);
    this.entries.add(offset, entry);
    if (offset >= this.position) this.unread.add(entry);
    this.board.usage.fixedBytes += COST_BYTES.entry;
    return entry;
  }

  /** Treats an entry as leased by an earlier owner, if the blanket says that it may be. */
  cover(entry: Entry, nowMs: number): boolean {
    if (!this.isCovered(entry.offset, nowMs) || entry.term !== 0) return false;
    entry.term = UNKNOWN_TERM;
    entry.leasedAtMs = nowMs;
    this.lanes.move(entry, State.Leased, this.blanket?.untilMs ?? nowMs);
    return true;
  }

  isCovered(offset: number, nowMs: number): boolean {
    return this.blanket !== undefined && offset < this.blanket.belowOffset && nowMs < this.blanket.untilMs;
  }

  /** Puts an entry that has nothing more to wait for where it belongs. */
  offer(entry: Entry): void {
    const { lanes, board } = this;
    if (entry.offset >= this.position) lanes.move(entry, State.Unread, 0);
    else if (entry.line !== undefined && entry.line.head !== entry.offset && entry.failedWrites === undefined)
      lanes.move(entry, State.Parked, 0);
    else if (!this.canAdmit(entry.offset)) lanes.move(entry, State.Fresh, entry.offset);
    else {
      this.progress.admit(entry.offset);
      if (entry.payload === undefined) lanes.move(entry, State.Loading, entry.offset);
      else if (entry.failedWrites !== undefined) lanes.move(entry, State.Doomed, board.nextTicket());
      else lanes.move(entry, this.mustRunAlone(entry) ? State.Isolated : State.Resumed, board.nextTicket());
    }
    this.wake();
  }

  /** Moves on the first fresh entries that need something other than a worker, as room allows. */
  tidy(): void {
    for (let next = this.lanes.fresh.peek(); next !== undefined; next = this.lanes.fresh.peek()) {
      const ordinary = next.payload !== undefined && next.failedWrites === undefined && !next.hasExpired;
      if (ordinary || !this.canAdmit(next.offset)) return;
      this.offer(next);
    }
  }

  /** The message to lease next. New and returning messages alternate, so neither starves the other. */
  peek(): Entry | undefined {
    this.tidy();
    const resumed = this.lanes.resumed.peek();
    if (resumed !== undefined && !this.resumedLast) return resumed;
    const fresh = this.lanes.fresh.peek();
    return fresh !== undefined && this.canAdmit(fresh.offset) ? fresh : resumed;
  }

  lease(entry: Entry, deadlineMs: number): void {
    this.resumedLast = entry.state === State.Resumed;
    if (entry.state === State.Fresh) this.progress.admit(entry.offset);
    this.lanes.move(entry, State.Leased, deadlineMs);
  }

  /** Notes a failure, for the checkpoint and the dead letter. */
  remember(entry: Entry, error: string): void {
    this.board.usage.fixedBytes += 2 * (error.length - entry.lastError.length);
    entry.lastError = error;
    this.retried.add(entry);
    this.board.changed.add(this);
  }

  /** Finishes an open offset, with or without an entry. It must be admitted, or `canAdmit` must allow it. */
  finish(offset: number): void {
    this.progress.admit(offset);
    this.progress.finish(offset);
    this.afterFinish(offset);
  }

  wake(): void {
    if (this.heapIndex < 0) this.board.runnable.set(this, this.board.nextTicket());
  }

  /** Leaves the board and gives its memory back. Its leases must have been taken from their streams. */
  close(): void {
    for (const entry of this.entries.values()) this.forget(entry);
    this.keys.close();
    this.progress.close();
    this.board.runnable.remove(this);
    this.board.changed.delete(this);
  }

  /** Drops the whole entry of a parked message that has no history. */
  dropPayload(entry: Entry): void {
    if (entry.state === State.Parked && entry.attempts === 0) {
      this.forget(entry);
      return;
    }
    this.lanes.setPayload(entry, undefined);
    if (entry.state === State.Resumed || entry.state === State.Isolated || entry.state === State.Doomed)
      this.offer(entry);
  }

  /** Gives an entry its payload back. */
  restorePayload(entry: Entry, message: Message): void {
    this.lanes.setPayload(entry, message);
    if (entry.state === State.Loading || entry.state === State.Unread) this.offer(entry);
  }

  private mustRunAlone({ hasExpired, attempts }: Entry): boolean {
    const { maxAttempts } = this.board.policy;
    return hasExpired && attempts + 1 >= (maxAttempts === 0 ? ISOLATE_FROM_ATTEMPT : maxAttempts);
  }

  private afterFinish(offset: number): void {
    this.board.changed.add(this);
    this.wake();
    const entry = this.entries.get(offset);
    if (entry === undefined) return;
    this.forget(entry);
    const { line } = entry;
    if (line?.head === offset) this.moveOn(line);
  }

  /** Gives a key to the next message in its line. */
  moveOn(line: KeyLine): void {
    let next = this.keys.advance(line);
    // A late ack from before a crash can finish a message in the middle of a line.
    while (next !== undefined && this.progress.finished.has(next)) next = this.keys.advance(line);
    if (next === undefined) return;
    const successor = this.entries.get(next) ?? this.open(next);
    successor.line = line;
    if (successor.state === State.Parked || successor.state === State.Unread) this.offer(successor);
  }

  private forget(entry: Entry): void {
    if (entry.holder?.free(entry)) this.board.relieved.add(entry.holder);
    this.lanes.move(entry, State.Finished, 0);
    this.lanes.setPayload(entry, undefined);
    this.entries.delete(entry.offset);
    if (this.retried.size > 0) this.retried.delete(entry);
    if (this.unread.size > 0) this.unread.delete(entry);
    this.board.usage.fixedBytes -= COST_BYTES.entry + 2 * entry.lastError.length;
  }
}
