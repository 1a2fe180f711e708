import { Bustle } from "../../core/memory/bustle.js";
import type { Depth } from "../../core/memory/planner.js";
import { type Demand, MIN_FETCH_BYTES, ReadAhead } from "../../core/memory/read-ahead.js";
import type { Usage } from "../../core/memory/usage.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Tier } from "../../core/partition/payloads.js";
import type { Undecoded } from "../../core/scheduling/dealer.js";
import type { Reader } from "../../log/log.js";
import type { Ownership } from "../ownership/ownership.js";
import { guard, type QueueContext } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";
import type { Budget } from "./budget.js";
import { type Feed, PartitionReader, type ReadHoldUp } from "./partition-reader.js";

const MAX_RESPONSE_BYTES = 4 * 1024 * 1024;
/** With more partitions than this, a poll looks only at those that have stirred, and at all of them now and then. */
const FEW_PARTITIONS = 32;
const SWEEP_MS_EACH = 0.1;
const NO_DEMAND: Demand = { hasWorkers: false, hunger: "none", large: { count: 0, bytes: 0 }, wantsDeadLetter: false };

/** Keeps a reader on each partition that is in service, gives them turns, and drops payloads when the planner says so. */
export class Feeder implements Feed, Undecoded {
  /** The least recently served first. */
  private readonly readers = new Map<Ledger, PartitionReader>();
  /** Partitions that have run low, or whose read has ended, since the last poll. */
  private readonly stirred = new Set<PartitionReader>();
  private readonly reader: Reader;
  private readonly bustle = new Bustle();
  private sweepAtMs = -Infinity;
  private wanted: ReadAhead;
  private estimate = 0;
  private leaseCount = 0;
  private heldBytes = 0;
  /** Whether this poll has found that nothing more can be shrunk. */
  private isShrunk = false;

  constructor(
    private readonly context: QueueContext,
    readonly usage: Usage,
    private readonly budget: Budget,
    private readonly ownership: Ownership,
    private readonly copies: Copies,
  ) {
    budget.open(this);
    this.reader = context.log.openReader(() =>
      Math.floor(Math.min(MAX_RESPONSE_BYTES, Math.max(MIN_FETCH_BYTES, this.shareBytes / 8))),
    );
    this.wanted = new ReadAhead(this.shareBytes, 0, NO_DEMAND);
  }

  get readAhead(): ReadAhead {
    return this.wanted;
  }

  get partitionCount(): number {
    return this.readers.size;
  }

  get leases(): number {
    return this.leaseCount;
  }

  get readyEstimate(): number {
    return this.estimate;
  }

  get shareBytes(): number {
    return this.budget.planner.shareBytes;
  }

  get usedBytes(): number {
    return this.budget.planner.usedBytes(this);
  }

  holdUp(ledger: Ledger): ReadHoldUp | undefined {
    return this.readers.get(ledger)?.holdUp;
  }

  topUp(ledger: Ledger, count: number, nowMs: number): void {
    const reader = this.readers.get(ledger);
    if (reader === undefined) return;
    this.stirred.add(reader);
    reader.decode(count, nowMs);
  }

  isBusy(nowMs: number): boolean {
    return nowMs < this.bustle.untilMs;
  }

  /** Has the next messages opened at the next poll, for an operator who has paused the queue to act on them. */
  calmDown(): void {
    this.bustle.end();
    this.sweepAtMs = -Infinity;
  }

  leased(count: number, nowMs: number): void {
    this.bustle.note(count, this.wanted.busyLeases, nowMs);
    this.estimate -= count;
    this.leaseCount += count;
  }

  answered(reader: PartitionReader): void {
    const { ledger } = reader.owned;
    if (this.readers.delete(ledger)) {
      this.readers.set(ledger, reader);
      this.stirred.add(reader);
    }
    this.wake();
  }

  wake(): void {
    this.context.wake();
  }

  /** Decodes the pieces and starts the reads that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number, demand: Demand): number {
    const sweeps = this.readers.size <= FEW_PARTITIONS || nowMs >= this.sweepAtMs;
    if (sweeps) {
      this.followOwnership();
      this.sweepAtMs = nowMs + this.readers.size * SWEEP_MS_EACH;
      this.estimate = 0;
    }
    this.wanted = new ReadAhead(this.shareBytes, this.readers.size, demand);
    this.isShrunk = false;
    let nextMs = sweeps ? Infinity : this.sweepAtMs;
    for (const reader of sweeps ? this.readers.values() : this.stirred) {
      if (reader.owned.phase !== "active" || reader.owned.isSuspect) continue;
      nextMs = Math.min(nextMs, reader.poll(nowMs));
      if (sweeps) this.estimate += reader.readyEstimate;
    }
    this.stirred.clear();
    const { usedBytes } = this;
    if (usedBytes < this.heldBytes) this.budget.wakeWaiting(this);
    this.heldBytes = usedBytes;
    return this.isBusy(nowMs) ? Math.min(nextMs, this.bustle.untilMs) : nextMs;
  }

  /** Any queue can cause this, and a fault in it is this queue's. */
  drop(depth: Depth, bytes: number, nowMs: number): void {
    guard(this.context, () => this.dropNow(depth, bytes, nowMs));
  }

  private dropNow(depth: Depth, bytes: number, nowMs: number): void {
    const beforeBytes = this.usedBytes;
    const targetBytes = beforeBytes - bytes;
    const isWanted = (): boolean => this.usedBytes > targetBytes;
    const readers = [...this.readers.values()];
    const dropPayloads = (tier: Tier): void => {
      for (const { owned } of readers) if (isWanted()) owned.ledger.payloads.drop(tier, isWanted, nowMs);
      for (const { owned } of readers) if (isWanted()) owned.ledger.payloads.compact();
    };
    dropPayloads("leased");
    dropPayloads("waiting");
    for (const reader of readers) if (isWanted()) reader.dropFetched(depth === "idle", nowMs);
    if (depth === "idle") return;
    dropPayloads("ready");
    if (this.usedBytes < beforeBytes) this.wake();
  }

  shrinkWaiting(): boolean {
    if (this.isShrunk) return false;
    const sparedBytes = this.budget.planner.sparedBytes / this.readers.size;
    this.isShrunk = [...this.readers.keys()].filter(({ payloads }) => payloads.shrinkWaiting(sparedBytes)).length === 0;
    return !this.isShrunk;
  }

  close(): void {
    this.budget.close(this);
    this.reader.close();
    for (const reader of this.readers.values()) reader.reset();
  }

  private followOwnership(): void {
    const { partitions } = this.ownership;
    for (const [ledger, reader] of this.readers) {
      if (reader.owned.phase !== "gone" && reader.owned.phase !== "leaving") continue;
      reader.reset();
      this.readers.delete(ledger);
    }
    if (this.readers.size === partitions.size) return;
    for (const owned of partitions.values()) {
      if (owned.phase === "active" && !this.readers.has(owned.ledger))
        this.readers.set(
          owned.ledger,
          new PartitionReader(owned, this.context, this.reader, this.budget, this, this.ownership, this.copies),
        );
    }
  }
}
