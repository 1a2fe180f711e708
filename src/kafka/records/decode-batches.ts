import { crc32c } from "@node-rs/crc32";
import { ByteReader } from "../../core/records/byte-reader.js";
import { Stretch } from "../../core/records/stretch.js";
import { decodeSlab, PIECE_BYTES, PIECE_RECORDS, WireSlab } from "../../core/records/wire-message.js";
import type { Piece, StretchPiece } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import { AT, ATTRIBUTE, MAGIC } from "./batch-layout.js";
import { inflate } from "./compression.js";

/** A run of fewer messages costs more than they do alone. */
const MIN_STRETCH = 3;
const ABORT_MARKER = 0;

export interface AbortedTransaction {
  readonly producerId: bigint;
  readonly firstOffset: number;
}

/** A fetch may end in part of a batch. That is no fault, and is not data either. */
export function hasWholeBatch(records: Buffer): boolean {
  return firstBatchBytes(records) <= records.length;
}

/** Infinity if even its length is cut off. */
export function firstBatchBytes(records: Buffer): number {
  return records.length < AT.leaderEpoch ? Infinity : records.readInt32BE(AT.length) + AT.leaderEpoch;
}

/**
 * Decodes what a fetch at `fromOffset` gave for one partition, a piece at a time. Aborted records
 * and markers give pieces with no messages, so that the position still moves past them.
 */
export function decodeBatches(
  records: Buffer,
  aborted: readonly AbortedTransaction[],
  partitionName: string,
  fromOffset: number,
): Generator<Piece> {
  return readBatches(records, aborted, partitionName, fromOffset, undefined) as Generator<Piece>;
}

/** The same, but it decodes nothing that can be left in a stretch. */
export function scanBatches(
  slab: WireSlab,
  aborted: readonly AbortedTransaction[],
  partitionName: string,
  fromOffset: number,
): Generator<Piece | StretchPiece> {
  return readBatches(slab.data, aborted, partitionName, fromOffset, slab);
}

function* readBatches(
  records: Buffer,
  aborted: readonly AbortedTransaction[],
  partitionName: string,
  fromOffset: number,
  slab: WireSlab | undefined,
): Generator<Piece | StretchPiece> {
  const upcoming = [...aborted].sort((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  let offset = fromOffset;
  for (let rest = records; hasWholeBatch(rest); ) {
    try {
      const batch = checkBatch(rest);
      rest = rest.subarray(batch.length);
      const baseOffset = new ByteReader(batch, AT.baseOffset).int64();
      const nextOffset = baseOffset + batch.readInt32BE(AT.lastOffsetDelta) + 1;
      if (baseOffset < 0 || nextOffset <= baseOffset || !Number.isSafeInteger(nextOffset))
        throw new Error("its offsets are impossible");
      if (nextOffset <= offset) continue;
      while ((upcoming.at(-1)?.firstOffset ?? Infinity) < nextOffset)
        aborting.add((upcoming.pop() as AbortedTransaction).producerId);

      const attributes = batch.readInt16BE(AT.attributes);
      const isAborted =
        aborting.size > 0 &&
        (attributes & ATTRIBUTE.transactional) !== 0 &&
        aborting.has(batch.readBigInt64BE(AT.producerId));
      const isMarker = (attributes & ATTRIBUTE.control) !== 0;
      if (isMarker && isAborted && isAbortMarker(batch, nextOffset))
        aborting.delete(batch.readBigInt64BE(AT.producerId));
      const isData = !isAborted && !isMarker;
      for (const piece of isData ? decodeRecords(batch, nextOffset, slab) : [{ messages: [], nextOffset }]) {
        if (piece.nextOffset <= offset) continue;
        offset = piece.nextOffset;
        yield piece;
      }
    } catch (error) {
      throw new LogError(
        "corrupt",
        `${partitionName} is stopped at offset ${offset}, at a batch that cannot be read: ${(error as Error).message}`,
      );
    }
  }
}

function checkBatch(bytes: Buffer): Buffer {
  const length = firstBatchBytes(bytes);
  const magic = bytes[AT.magic];
  if (length > AT.magic && magic !== MAGIC)
    throw new Error(`its message format is ${magic}, and only ${MAGIC} (Kafka 0.11 and later) is supported`);
  if (length < AT.records) throw new Error("it is shorter than a batch's header");
  const batch = bytes.subarray(0, length);
  if (crc32c(batch.subarray(AT.attributes)) !== batch.readUInt32BE(AT.crc)) throw new Error("its CRC does not match");
  return batch;
}

/** `fetched` is the slab that the batch lies in. With it, stretches are left as they are. */
function* decodeRecords(batch: Buffer, nextOffset: number, fetched?: WireSlab): Generator<Piece | StretchPiece> {
  const declared = batch.readInt32BE(AT.recordCount);
  const attributes = batch.readInt16BE(AT.attributes);
  const codec = declared === 0 ? 0 : attributes & ATTRIBUTE.codec;
  const usesAppendTime = (attributes & ATTRIBUTE.logAppendTime) !== 0;
  const timestampMs = new ByteReader(batch, usesAppendTime ? AT.maxTimestamp : AT.baseTimestamp).int64();
  const base = { offset: new ByteReader(batch, AT.baseOffset).int64(), timestampMs, usesAppendTime };
  const records = inflate(codec, batch.subarray(declared === 0 ? batch.length : AT.records));
  const restBytes = codec === 0 ? 0 : records.length;
  const slab = fetched && declared >= MIN_STRETCH ? (codec === 0 ? fetched : new WireSlab(records)) : undefined;
  const start = slab === undefined ? 0 : records.byteOffset - slab.byteOffset;
  const source = new ByteReader(slab?.data ?? records, start, start + records.length);
  let count = 0;
  let from = base.offset;
  const pass = (first: number, end: number): void => {
    if (first < from || end > nextOffset) throw new Error("its records' offsets are out of order");
    count += end - first;
    from = end;
  };
  const isLast = (): boolean => {
    if (source.at < source.end) return false;
    if (count !== declared) throw new Error(`it has ${count} records, not the ${declared} that it declares`);
    return true;
  };
  for (;;) {
    const stretch = slab && Stretch.scan(slab, source.at, source.end, base);
    if (stretch !== undefined && stretch.endOffset - stretch.firstOffset >= MIN_STRETCH) {
      pass(stretch.firstOffset, stretch.endOffset);
      source.at = stretch.endAt;
      const endsBatch = isLast() && from === nextOffset;
      yield { stretch, nextOffset: from, restBytes };
      if (endsBatch) return;
      continue;
    }
    const messages = decodeSlab(nextSlab(source), base);
    for (const { offset } of messages) pass(offset, offset + 1);
    if (isLast()) return yield { messages, nextOffset, restBytes: undefined };
    yield { messages, nextOffset: from, restBytes };
  }
}

/** A marker's key is a version and a type, of two bytes each. Compaction may have emptied its batch. */
function isAbortMarker(batch: Buffer, nextOffset: number): boolean {
  const key = ([...decodeRecords(batch, nextOffset)][0] as Piece).messages[0]?.key;
  return key ? Buffer.from(key).readInt16BE(2) === ABORT_MARKER : false;
}

/** Copies out the records of the next piece. */
function nextSlab(source: ByteReader): WireSlab {
  const start = source.at;
  let end = start;
  for (let count = 0; source.at < source.end && count < PIECE_RECORDS; count++) {
    source.skip(source.varint());
    if (source.at - start > PIECE_BYTES && end > start) break;
    end = source.at;
  }
  source.at = end;
  return WireSlab.copyOf(source.bytes, start, end);
}
