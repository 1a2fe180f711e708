import { DELIVER_AT } from "../deliver-at.js";
import { type Batch, HEADER_BYTES, type Message } from "../message.js";
import { ByteReader } from "./byte-reader.js";
import { type BatchBase, decodeSlab, PIECE_BYTES, PIECE_RECORDS, WireSlab } from "./wire-message.js";

/** It bounds the time of one scan, and the length of a run. */
const MAX_RECORDS = 1024;
/** With a later timestamp, a sum might round differently at the worker. */
const MAX_TIMESTAMP_MS = 2 ** 52;

/** The sizes of messages at consecutive offsets, as `contentBytes` gives them. */
export class Sizes {
  constructor(
    private readonly firstOffset: number,
    /** For each message and for the end, the size of all before it. */
    private readonly sums: readonly number[],
  ) {}

  between(from: number, to: number): number {
    return (this.sums[to - this.firstOffset] as number) - (this.sums[from - this.firstOffset] as number);
  }
}

/**
 * Records at consecutive offsets of one batch, left as Kafka encoded them. They are known to be sound, and none is
 * scheduled, so they can be leased with no object made for each.
 */
export class Stretch {
  readonly endOffset: number;

  private constructor(
    /** It has other records too. */
    readonly slab: WireSlab,
    readonly base: BatchBase,
    readonly firstOffset: number,
    /** Where each record starts in the slab, and where the last ends. */
    private readonly starts: readonly number[],
    readonly sizes: Sizes,
  ) {
    this.endOffset = firstOffset + starts.length - 1;
  }

  /** The longest that starts at byte `at` of the slab and ends by `end`. It stops before any record that needs a closer look. */
  static scan(slab: WireSlab, at: number, end: number, base: BatchBase): Stretch | undefined {
    if (Math.abs(base.timestampMs) > MAX_TIMESTAMP_MS) return undefined;
    const reader = new ByteReader(slab.data, at, end);
    const starts = [at];
    const sums = [0];
    let firstDelta = 0;
    try {
      for (let count = 0, sum = 0; reader.at < end && count < MAX_RECORDS; count++) {
        const recordEnd = reader.varint() + reader.at;
        reader.skip(1); // attributes, of which none is defined
        const delayMs = reader.varint();
        const delta = reader.varint();
        if (count === 0) firstDelta = delta;
        const bytes = measureContent(reader);
        if (bytes < 0 || reader.at !== recordEnd || delta !== firstDelta + count || Math.abs(delayMs) >= 2 ** 30) break;
        sum += bytes;
        starts.push(recordEnd);
        sums.push(sum);
      }
    } catch {
      // Whoever decodes that record finds the fault again, and names it.
    }
    const firstOffset = base.offset + firstDelta;
    return starts.length === 1 ? undefined : new Stretch(slab, base, firstOffset, starts, new Sizes(firstOffset, sums));
  }

  /** The same for a slab that starts with the record of this offset. */
  static startingAt(offset: number, slab: WireSlab, times: Omit<BatchBase, "offset">): Stretch | undefined {
    const reader = new ByteReader(slab.data);
    reader.varint();
    reader.skip(1);
    reader.varint();
    return Stretch.scan(slab, 0, slab.data.length, { ...times, offset: offset - reader.varint() });
  }

  /** Where it ends in the slab. */
  get endAt(): number {
    return this.startOf(this.endOffset);
  }

  records(from: number, to: number): Buffer {
    return this.slab.data.subarray(this.startOf(from), this.startOf(to));
  }

  timestampMs(offset: number): number {
    const { timestampMs, usesAppendTime } = this.base;
    const reader = new ByteReader(this.slab.data, this.startOf(offset));
    reader.varint();
    reader.skip(1);
    return usesAppendTime ? timestampMs : timestampMs + reader.varint();
  }

  /** Messages that keep the whole slab alive, and so must not be kept. */
  view(from: number, to: number): Message[] {
    return decodeSlab(this.slab, this.base, this.startOf(from), this.startOf(to));
  }

  /** The first few from an offset on, in a slab of their own. */
  piece(offset: number, end = this.endOffset): Batch {
    const from = Math.max(offset, this.firstOffset);
    let to = Math.min(end, from + PIECE_RECORDS);
    while (to > from + 1 && this.startOf(to) - this.startOf(from) > PIECE_BYTES) to--;
    const slab = WireSlab.copyOf(this.slab.data, this.startOf(from), this.startOf(to));
    return { messages: decodeSlab(slab, this.base), nextOffset: to };
  }

  private startOf(offset: number): number {
    return this.starts[offset - this.firstOffset] as number;
  }
}

/** Moves past a record's key, value and headers, and gives their size. -1 for a scheduled one. */
function measureContent(reader: ByteReader): number {
  let bytes = skipNullable(reader) + skipNullable(reader);
  for (let left = reader.varint(); left > 0; left--) {
    const keyLength = reader.varint();
    const keyAt = reader.skip(keyLength);
    if (keyLength === DELIVER_AT.length && isDeliverAt(reader.bytes, keyAt)) return -1;
    bytes += HEADER_BYTES + keyLength + skipNullable(reader);
  }
  return bytes;
}

function skipNullable(reader: ByteReader): number {
  const length = reader.varint();
  if (length === -1) return 0;
  reader.skip(length);
  return length;
}

function isDeliverAt(bytes: Buffer, at: number): boolean {
  let same = 0;
  while (same < DELIVER_AT.length && bytes[at + same] === DELIVER_AT.charCodeAt(same)) same++;
  return same === DELIVER_AT.length;
}
