import { COST_BYTES } from "../../core/memory/usage.js";
import { State } from "../../core/partition/entry.js";
import type { Ledger } from "../../core/partition/ledger.js";

const KIB = 1024;
export const MIN_FETCH_BYTES = 16 * KIB;
const MAX_READ_AHEAD_BYTES = 1024 * KIB;
/**
 * Messages kept decoded and ready, over all partitions. They cover the wait for the next fetch. With
 * more, each lives through a garbage collection, which costs more than the rest of its bookkeeping.
 */
const READY_MESSAGES = 2048;
/** The most of a queue's share that they take. */
const READY_SHARE = 1 / 32;
const MIN_READY_EACH = 8;
/** With fewer keys than this free to go, a partition is read on in search of others. */
const FEW_READY = 8;

/** How far ahead of the workers each partition of a queue is read, and decoded. */
export class Appetite {
  readonly readAheadBytes: number;
  readonly fetchBytes: number;
  private readonly readyEach: number;

  constructor(
    shareBytes: number,
    partitions: number,
    private readonly hasWorkers: boolean,
  ) {
    this.readAheadBytes = Math.min(MAX_READ_AHEAD_BYTES, shareBytes / 4 / Math.max(1, partitions));
    this.fetchBytes = Math.floor(Math.max(MIN_FETCH_BYTES, this.readAheadBytes));
    const ready = Math.min(READY_MESSAGES, (shareBytes * READY_SHARE) / COST_BYTES.entry);
    this.readyEach = Math.max(MIN_READY_EACH, ready / Math.max(1, partitions));
  }

  /** Whether dropped payloads should be fetched again now. */
  wantsAgain({ lanes }: Ledger): boolean {
    return lanes.loading.size > 0 && lanes.bytes(State.Resumed) + lanes.bytes(State.Doomed) < this.readAheadBytes;
  }

  wantsFetch(ledger: Ledger): boolean {
    const { readAheadBytes } = this;
    const { lanes, readyCount } = ledger;
    const loadedBytes =
      lanes.bytes(State.Fresh) + lanes.bytes(State.Resumed) + lanes.bytes(State.Parked) + lanes.bytes(State.Doomed);
    if (Math.max(loadedBytes, (readyCount + ledger.keys.parked) * COST_BYTES.entry) < readAheadBytes) return true;
    const searching = ledger.keys.ordering === "key" && this.hasWorkers;
    const readyBytes = loadedBytes - lanes.bytes(State.Parked);
    return searching && readyCount < FEW_READY && readyBytes < readAheadBytes && !ledger.checkpointFull;
  }

  /** Whether more should be decoded now, for a partition that is to have `ready` messages at hand. */
  wantsPiece(ledger: Ledger, ready = 0): boolean {
    const size = ledger.lanes.fresh.size + ledger.lanes.resumed.size;
    if (size >= Math.max(ready, this.readyEach)) return false;
    // What is about to be leased is no read-ahead, unless it may turn out to wait behind a key.
    return (size < ready && ledger.keys.parked === 0) || this.wantsFetch(ledger);
  }
}
