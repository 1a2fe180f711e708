import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";
import type { PartitionId } from "../partition-id.js";

// The records of the state topic. Their format is in docs/stored-formats.md.

const VERSION = 1;

/** Names a record of the state topic. */
export interface RecordRef {
  readonly offset: number;
  /** Of its value. */
  readonly checksum: number;
}

/** Where the rewriting of old state stands. See `StateChain`. */
export interface Lap {
  /** How many of the records are from the lap before. */
  readonly olderRecords: number;
  /** The offsets from `next` up to `end` have still to be written again. */
  readonly next: number;
  readonly end: number;
}

export interface StateRecord {
  /** The records whose patches come before this one's, in order. */
  readonly earlier: readonly RecordRef[];
  readonly lap: Lap;
  /** Together, the patches tell of every offset below this. */
  readonly writtenBelow: number;
  readonly patch: Uint8Array;
}

/** No two records share a key, because only one server ever commits a term, and it writes none before that. */
export interface StateKey extends PartitionId {
  readonly group: string;
  readonly topicId: string;
  readonly epoch: number;
  readonly term: number;
  readonly serial: number;
}

export function checksumOf(value: Uint8Array): number {
  return crc32c(value);
}

export function encodeStateRecord({ earlier, lap, writtenBelow, patch }: StateRecord): Buffer {
  const out: number[] = [];
  for (const value of [VERSION, lap.olderRecords, lap.next, lap.end, writtenBelow, earlier.length])
    writeVarint(out, value);
  let previous = 0;
  for (const { offset, checksum } of earlier) {
    writeVarint(out, offset - previous);
    writeVarint(out, checksum);
    previous = offset;
  }
  return Buffer.concat([Buffer.from(out), patch]);
}

/** Throws a RangeError on bytes that `encodeStateRecord` could not have made. It does not look into the patch. */
export function decodeStateRecord(value: Uint8Array): StateRecord {
  const reader = new VarintReader(value);
  if (reader.varint() !== VERSION) throw new RangeError("it has an unknown version");
  const lap = { olderRecords: reader.varint(), next: reader.varint(), end: reader.varint() };
  const writtenBelow = reader.varint();
  const earlier: RecordRef[] = [];
  for (let left = reader.varint(), offset = 0; left > 0; left--) {
    offset += reader.varint();
    earlier.push({ offset, checksum: reader.varint() });
  }
  return { earlier, lap, writtenBelow, patch: reader.rest() };
}

export function encodeStateKey({ group, topic, topicId, partition, epoch, term, serial }: StateKey): string {
  return JSON.stringify([group, topic, topicId, partition, epoch, term, serial]);
}

/** Undefined for a key that this release does not write. */
export function decodeStateKey(text: string): StateKey | undefined {
  let parts: unknown;
  try {
    parts = JSON.parse(text);
  } catch {
    return undefined;
  }
  const isSound = (part: unknown, index: number): boolean =>
    index < 3 ? typeof part === "string" : Number.isSafeInteger(part) && (part as number) >= 0;
  if (!Array.isArray(parts) || parts.length !== 7 || !parts.every(isSound)) return undefined;
  const [group, topic, topicId] = parts as [string, string, string];
  const [partition, epoch, term, serial] = parts.slice(3) as [number, number, number, number];
  return partition < 2 ** 31 ? { group, topic, topicId, partition, epoch, term, serial } : undefined;
}
