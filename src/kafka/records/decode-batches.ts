import { crc32c } from "@node-rs/crc32";
import type { Batch } from "../../core/intake.js";
import type { Message } from "../../core/message.js";
import { LogError } from "../../queue/log.js";
import { ByteReader } from "../byte-reader.js";
import { AT, ATTRIBUTE, MAGIC } from "./batch-layout.js";
import { inflate } from "./compression.js";
import { WireMessage, WireSlab } from "./wire-message.js";

/** Records share a copy of up to about this size. */
const SLAB_BYTES = 32 * 1024;
const ABORT_MARKER = 0;

export interface AbortedTransaction {
  readonly producerId: bigint;
  readonly firstOffset: number;
}

/** A fetch may end in part of a batch. That is no fault, and is not data either. */
export function hasWholeBatch(records: Buffer): boolean {
  return records.length >= AT.leaderEpoch && records.readInt32BE(AT.length) <= records.length - AT.leaderEpoch;
}

/**
 * Decodes what a fetch at `fromOffset` gave for one partition, a batch at a time. Aborted records
 * and markers give batches with no messages, so that the position still moves past them.
 */
export function* decodeBatches(
  records: Buffer,
  aborted: readonly AbortedTransaction[],
  partitionName: string,
  fromOffset: number,
): Generator<Batch> {
  const upcoming = [...aborted].sort((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  let offset = fromOffset;
  for (let rest = records; hasWholeBatch(rest); ) {
    let messages: Message[] = [];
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
        const key = isAborted ? decodeRecords(batch, baseOffset, nextOffset)[0]?.key : undefined;
        if (key && Buffer.from(key).readInt16BE(2) === ABORT_MARKER)
          aborting.delete(batch.readBigInt64BE(AT.producerId));
      } else if (!isAborted) messages = decodeRecords(batch, baseOffset, nextOffset);
      offset = nextOffset;
    } catch (error) {
      throw new LogError(
        "corrupt",
        `${partitionName} is stopped at offset ${offset}, at a batch that cannot be read: ${(error as Error).message}`,
      );
    }
    yield { messages, nextOffset: offset };
  }
}

function checkBatch(bytes: Buffer): Buffer {
  const length = bytes.readInt32BE(AT.length) + AT.leaderEpoch;
  const magic = bytes[AT.magic];
  if (length > AT.magic && magic !== MAGIC)
    throw new Error(`its message format is ${magic}, and only ${MAGIC} (Kafka 0.11 and later) is supported`);
  if (length < AT.records) throw new Error("it is shorter than a batch's header");
  const batch = bytes.subarray(0, length);
  if (crc32c(batch.subarray(AT.attributes)) !== batch.readUInt32BE(AT.crc)) throw new Error("its CRC does not match");
  return batch;
}

function decodeRecords(batch: Buffer, baseOffset: number, nextOffset: number): Message[] {
  const count = batch.readInt32BE(AT.recordCount);
  if (count === 0) return [];
  const attributes = batch.readInt16BE(AT.attributes);
  const usesAppendTime = (attributes & ATTRIBUTE.logAppendTime) !== 0;
  const timestampMs = new ByteReader(batch, usesAppendTime ? AT.maxTimestamp : AT.baseTimestamp).int64();
  const source = new ByteReader(inflate(attributes & ATTRIBUTE.codec, batch.subarray(AT.records)));
  const messages: Message[] = [];
  let previous = baseOffset - 1;
  while (source.at < source.end) {
    const slab = nextSlab(source);
    const reader = new ByteReader(slab.data);
    for (; reader.at < slab.data.length; reader.end = slab.data.length) {
      const length = reader.varint();
      reader.end = reader.at + length;
      reader.skip(1); // attributes, of which none is defined
      const delayMs = reader.varint();
      const offset = baseOffset + reader.varint();
      if (offset <= previous || offset >= nextOffset) throw new Error("its records' offsets are out of order");
      previous = offset;
      messages.push(new WireMessage(offset, usesAppendTime ? timestampMs : timestampMs + delayMs, slab, reader));
    }
  }
  if (messages.length !== count)
    throw new Error(`it has ${messages.length} records, not the ${count} that it declares`);
  return messages;
}

/** Copies out as many whole records as fit in a slab, and at least one. */
function nextSlab(source: ByteReader): WireSlab {
  const start = source.at;
  let end = start;
  while (source.at < source.end) {
    source.skip(source.varint());
    if (source.at - start > SLAB_BYTES && end > start) break;
    end = source.at;
  }
  source.at = end;
  return new WireSlab(source.bytes, start, end);
}
