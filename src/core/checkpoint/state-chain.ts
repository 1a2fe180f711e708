import { checksumOf, encodeStateRecord, type Lap, type RecordRef } from "./state-record.js";

/** A lap takes at most this many writes, which bounds the number of records. */
const WRITES_PER_LAP = 128;
/** About what one change takes. No write repeats less than a checkpoint holds, and that much is the slack below. */
const CHANGE_BYTES = 3;
/** Records that weigh more than this many times what is open, and the slack, are rewritten even if nothing changes. */
const MAX_WEIGHT_EACH = 4;
/** Below this, a write repeats only the least. */
const CURRENT_WEIGHT_EACH = 1.5;

/** A record that has been written. */
export interface Link extends RecordRef {
  readonly key: string;
  /** As `PatchWriter` counts it. */
  readonly weight: number;
}

/** A patch on its way to the state topic. */
export interface Patch {
  readonly bytes: Uint8Array;
  readonly weight: number;
  /** Whether it left no change out, so that a commit may name it. */
  readonly isComplete: boolean;
  readonly writtenBelow: number;
  /** Where the lap stands once it and what it left out are written. */
  readonly rewrittenBelow: number;
}

/** Old state that a patch is to repeat: the first `count` open offsets from `from` on, but none from `to` on. */
export interface Rewrite {
  readonly from: number;
  readonly to: number;
  readonly count: number;
}

/**
 * The records that hold one partition's state. Each has what has changed, and repeats up to as much of what has not,
 * going up through the offsets. When such a **lap** ends, its records hold everything, and all earlier ones can go.
 * So no write is large, and what is stored follows what is open.
 */
export class StateChain {
  constructor(
    private records: readonly Link[] = [],
    private lap: Lap = { olderRecords: 0, next: 0, end: 0 },
  ) {}

  /** The oldest first. */
  get links(): readonly Link[] {
    return this.records;
  }

  isOverweight(openCount: number, checkpointBytes: number): boolean {
    return this.weight > openCount * MAX_WEIGHT_EACH + checkpointBytes / CHANGE_BYTES;
  }

  nextRewrite(openCount: number, changeCount: number, checkpointBytes: number): Rewrite {
    const share = openCount / (this.isOverweight(openCount, checkpointBytes) ? 4 : WRITES_PER_LAP);
    // A state that only grows has little to gain from a lap.
    const isMostlyCurrent = this.weight + changeCount < openCount * CURRENT_WEIGHT_EACH;
    const count = Math.ceil(Math.max(checkpointBytes / CHANGE_BYTES, share, isMostlyCurrent ? 0 : changeCount));
    return { from: this.lap.next, to: this.lap.end, count };
  }

  /** The value of the next record. Once Kafka has it, `written` adds it and gives the records that it replaces. */
  extend(patch: Patch): { readonly value: Buffer; written(offset: number, key: string): readonly Link[] } {
    const { records, lap: before } = this;
    const { writtenBelow, weight } = patch;
    const next = Math.max(before.next, patch.rewrittenBelow);
    const endsLap = patch.isComplete && next >= before.end;
    const earlier = records.slice(endsLap ? before.olderRecords : 0);
    const lap = endsLap ? { olderRecords: earlier.length + 1, next: 0, end: writtenBelow } : { ...before, next };
    const value = encodeStateRecord({ earlier, lap, writtenBelow, patch: patch.bytes });
    return {
      value,
      written: (offset, key) => {
        this.records = [...earlier, { offset, key, weight, checksum: checksumOf(value) }];
        this.lap = lap;
        return records.slice(0, records.length - earlier.length);
      },
    };
  }

  private get weight(): number {
    return this.records.reduce((sum, { weight }) => sum + weight, 0);
  }
}
