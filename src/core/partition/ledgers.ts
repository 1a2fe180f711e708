import type { Checkpoint } from "../checkpoint/checkpoint.js";
import { Heap, HeapNode } from "../collections/heap.js";
import type { Counters } from "../counters.js";
import type { Hold, Holder } from "../lease/hold.js";
import type { Usage } from "../memory/usage.js";
import type { Moment } from "../moment.js";
import type { PartitionId } from "../partition-id.js";
import type { LedgerEvents } from "./flow.js";
import { Ledger } from "./ledger.js";
import { Recovery } from "./recovery.js";
import type { Rules } from "./rules.js";

/** No timer follows the wall clock, so it is looked at this often in case it has stepped. */
const WALL_CHECK_MS = 1000;

interface Entry {
  readonly inTurn: HeapNode<Ledger>;
  readonly byTime: HeapNode<Ledger>;
  readonly byWall: HeapNode<Ledger>;
  /** Spares each ack a look into the set of changed ledgers. */
  isChanged: boolean;
}

/** The ledgers of one queue, sorted by what each needs, so that a turn visits only those that need something. */
export class Ledgers {
  private readonly entries = new Map<Ledger, Entry>();
  private readonly inTurn = new Heap<HeapNode<Ledger>>();
  private readonly byTime = new Heap<HeapNode<Ledger>>();
  private readonly byWall = new Heap<HeapNode<Ledger>>();
  private readonly setAside = new Set<Ledger>();
  private readonly deadLetters = new Set<Ledger>();
  private readonly full = new Set<Ledger>();
  private readonly outdated = new Set<Ledger>();
  private tickets = 0;
  private setAsides = 0;

  constructor(
    private readonly rules: Rules,
    private readonly usage: Usage,
    private readonly counters: Counters,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  /** Those that have changed since their last checkpoint was taken. */
  get changed(): ReadonlySet<Ledger> {
    return this.outdated;
  }

  /** Goes up whenever a message is set aside. */
  get timesSetAside(): number {
    return this.setAsides;
  }

  /** When `advance` may next have something to do. Infinity for never. */
  get nextDueMs(): number {
    return this.byTime.peek()?.rank ?? Infinity;
  }

  [Symbol.iterator](): Iterator<Ledger> {
    return this.entries.keys();
  }

  /** Starts to put together what a ledger is opened from. It forgets all from `endOffset` on. */
  recover({ topic }: PartitionId, checkpoint: Checkpoint, moment: Moment, endOffset?: number): Recovery {
    return new Recovery(checkpoint, moment, this.rules.orderingOf(topic), this.rules.delayOf(topic), endOffset);
  }

  open(id: PartitionId, from: Recovery, nowMs: number): Ledger {
    let entry: Entry | undefined;
    const events: LedgerEvents = {
      mayLease: () => {
        if (entry?.inTurn.isInHeap === false) this.inTurn.set(entry.inTurn, ++this.tickets);
      },
      hasSetAside: () => {
        this.setAsides++;
        this.setAside.add(ledger);
      },
      hasDeadLetter: () => this.deadLetters.add(ledger),
      isFull: () => this.full.add(ledger),
      changed: () => {
        if (entry?.isChanged === false) this.markChanged(ledger, true);
      },
      dueAt: (atMs) => {
        if (entry !== undefined && (atMs < entry.byTime.rank || !entry.byTime.isInHeap))
          this.byTime.set(entry.byTime, atMs);
      },
      scheduledAt: (wallMs) => {
        if (entry !== undefined && (wallMs < entry.byWall.rank || !entry.byWall.isInHeap))
          this.byWall.set(entry.byWall, wallMs);
      },
    };
    const ledger: Ledger = new Ledger(id, from, nowMs, this.rules, this.usage, this.counters, events);
    entry = {
      inTurn: new HeapNode(ledger),
      byTime: new HeapNode(ledger),
      byWall: new HeapNode(ledger),
      isChanged: false,
    };
    this.entries.set(ledger, entry);
    // What it said while it was being made was not heard.
    events.dueAt(nowMs);
    events.scheduledAt(0);
    return ledger;
  }

  /** Returns the holds of its live leases. A second call returns none. */
  close(ledger: Ledger): Hold[] {
    const entry = this.entries.get(ledger);
    if (entry === undefined) return [];
    this.inTurn.remove(entry.inTurn);
    this.byTime.remove(entry.byTime);
    this.byWall.remove(entry.byWall);
    for (const set of [this.entries, this.setAside, this.deadLetters, this.full, this.outdated]) set.delete(ledger);
    return ledger.close();
  }

  /** Also for a closed ledger whose last checkpoint is still to be committed. */
  markChanged(ledger: Ledger, isChanged: boolean): void {
    const entry = this.entries.get(ledger);
    if (entry !== undefined) entry.isChanged = isChanged;
    if (isChanged) this.outdated.add(ledger);
    else this.outdated.delete(ledger);
  }

  /** Expires the leases and ends the delays that are due. */
  advance(nowMs: number): void {
    const { byTime } = this;
    for (let node = byTime.peek(); node !== undefined && node.rank <= nowMs; node = byTime.peek()) {
      const nextMs = node.value.advance(nowMs);
      if (nextMs === Infinity) byTime.remove(node);
      else byTime.set(node, nextMs);
    }
  }

  /** Lets go the scheduled messages whose time has come, and holds back again those for which the clock has gone back. */
  advanceWall({ nowMs, wallMs }: Moment): void {
    const { byWall, rules } = this;
    rules.noteWall(wallMs);
    if (rules.takeStepBack()) for (const { schedule } of this) schedule.stepBack(nowMs);
    for (let node = byWall.peek(); node !== undefined && node.rank <= wallMs; node = byWall.peek()) {
      const nextMs = node.value.schedule.advance(nowMs);
      if (nextMs === Infinity) byWall.remove(node);
      else byWall.set(node, nextMs);
    }
  }

  /** How long `advanceWall` may wait after the last reading of the clock. Infinity for ever. */
  get wallWaitMs(): number {
    const next = this.byWall.peek();
    return next === undefined ? Infinity : Math.min(WALL_CHECK_MS, next.rank - this.rules.wallMs);
  }

  /** The ledger whose turn it is, among those that have a plain message to lease. */
  nextInTurn(nowMs: number): Ledger | undefined {
    for (let node = this.inTurn.peek(); node !== undefined; node = this.inTurn.peek()) {
      if (node.value.ready.nextBytes(nowMs) !== undefined) return node.value;
      this.inTurn.remove(node);
    }
    return undefined;
  }

  sendToBack(ledger: Ledger): void {
    this.inTurn.set((this.entries.get(ledger) as Entry).inTurn, ++this.tickets);
  }

  /** Plain messages that could be leased now. It stops counting at `most`. */
  countLeasable(most: number, nowMs: number): number {
    let count = 0;
    for (const { value } of this.inTurn) {
      if (count >= most) break;
      count += value.ready.countLeasable(nowMs);
    }
    return Math.min(most, count);
  }

  countLeases(nowMs: number): number {
    let count = 0;
    for (const ledger of this) count += ledger.leases.count(nowMs);
    return count;
  }

  withSetAside(): Ledger[] {
    return keepOnly(this.setAside, ({ ready }) => ready.setAsideCount > 0);
  }

  /** Those that have met the checkpoint's limit since the last call, and are still at it. */
  takeFull(): Ledger[] {
    if (this.full.size === 0) return [];
    const full = keepOnly(this.full, ({ ready }) => ready.isCheckpointFull);
    this.full.clear();
    return full;
  }

  withDeadLetters(): Ledger[] {
    return keepOnly(this.deadLetters, ({ deadLetters }) => deadLetters.awaitingCount > 0);
  }

  /** Ends the leases of a stream whose worker has gone. Their attempts count. */
  expireHeldBy(holder: Holder, nowMs: number): void {
    for (const ledger of this) ledger.leases.expireHeldBy(holder, nowMs);
  }
}

function keepOnly(ledgers: Set<Ledger>, isKept: (ledger: Ledger) => boolean): Ledger[] {
  for (const ledger of ledgers) if (!isKept(ledger)) ledgers.delete(ledger);
  return [...ledgers];
}
