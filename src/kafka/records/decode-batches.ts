import { crc32c } from "@node-rs/crc32";
import type { Message } from "../../core/message.js";
import type { Piece } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import { ByteReader } from "../byte-reader.js";
import { AT, ATTRIBUTE, MAGIC } from "./batch-layout.js";
import { inflate } from "./compression.js";
import { WireMessage, WireSlab } from "./wire-message.js";

/** The records of a piece share one copy. These are its limits, but it has at least one record. */
const PIECE_BYTES = 32 * 1024;
const PIECE_RECORDS = 64;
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
export function* decodeBatches(
  records: Buffer,
  aborted: readonly AbortedTransaction[],
  partitionName: string,
  fromOffset: number,
): Generator<Piece> {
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
      if (attributes & ATTRIBUTE.control) {
        // A marker's key is a version and a type, of two bytes each. Compaction may have emptied its batch.
        const key = isAborted ? [...decodeRecords(batch, baseOffset, nextOffset)][0]?.messages[0]?.key : undefined;
        if (key && Buffer.from(key).readInt16BE(2) === ABORT_MARKER)
          aborting.delete(batch.readBigInt64BE(AT.producerId));
      }
      const isData = !isAborted && (attributes & ATTRIBUTE.control) === 0;
      for (const piece of isData ? decodeRecords(batch, baseOffset, nextOffset) : [{ messages: [], nextOffset }]) {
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

function* decodeRecords(batch: Buffer, baseOffset: number, nextOffset: number): Generator<Piece> {
  const declared = batch.readInt32BE(AT.recordCount);
  const attributes = batch.readInt16BE(AT.attributes);
  const codec = declared === 0 ? 0 : attributes & ATTRIBUTE.codec;
  const usesAppendTime = (attributes & ATTRIBUTE.logAppendTime) !== 0;
  const timestampMs = new ByteReader(batch, usesAppendTime ? AT.maxTimestamp : AT.baseTimestamp).int64();
  const source = new ByteReader(inflate(codec, batch.subarray(declared === 0 ? batch.length : AT.records)));
  const restBytes = codec === 0 ? 0 : source.end;
  for (let count = 0, from = baseOffset; ; ) {
    const messages = decodeSlab(nextSlab(source), baseOffset, timestampMs, usesAppendTime);
    for (const { offset } of messages) {
      if (offset < from || offset >= nextOffset) throw new Error("its records' offsets are out of order");
      from = offset + 1;
    }
    count += messages.length;
    if (source.at < source.end) yield { messages, nextOffset: from, restBytes };
    else if (count !== declared) throw new Error(`it has ${count} records, not the ${declared} that it declares`);
    else return yield { messages, nextOffset, restBytes: undefined };
  }
}

function decodeSlab(slab: WireSlab, baseOffset: number, timestampMs: number, usesAppendTime: boolean): Message[] {
  const messages: Message[] = [];
  for (const reader = new ByteReader(slab.data); reader.at < slab.data.length; reader.end = slab.data.length) {
    const length = reader.varint();
    reader.end = reader.at + length;
    reader.skip(1); // attributes, of which none is defined
    const delayMs = reader.varint();
    const offset = baseOffset + reader.varint();
    messages.push(new WireMessage(offset, usesAppendTime ? timestampMs : timestampMs + delayMs, slab, reader));
  }
  return messages;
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
  return new WireSlab(source.bytes, start, end);
}
