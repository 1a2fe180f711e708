import { crc32c } from "@node-rs/crc32";
import { contentBytes } from "../../core/message.js";
import type { Compression, Draft } from "../../log/log.js";
import { AT, ATTRIBUTE, MAGIC } from "./batch-layout.js";
import { CODECS, compress } from "./compression.js";

export interface BatchHeader {
  readonly producerId: string;
  readonly producerEpoch: number;
  readonly baseSequence: number;
  readonly transactional: boolean;
  readonly compression: Compression;
}

/** The most that a record takes beyond `contentBytes`, with two more for each header. */
const RECORD_FRAME_BYTES = 40;

/** Encodes drafts as one record batch. kafkajs's encoder cannot write null or repeated headers in order. */
export function encodeBatch(drafts: readonly Draft[], header: BatchHeader): Buffer {
  const baseTimestamp = drafts[0]?.timestampMs ?? 0;
  const size = drafts.reduce<number>(
    (sum, draft) => sum + contentBytes(draft) + RECORD_FRAME_BYTES + 2 * draft.headers.length,
    AT.records,
  );
  const out = Buffer.allocUnsafe(size).fill(0, 0, AT.records);
  let at: number = AT.records;
  for (const [index, draft] of drafts.entries())
    at = writeRecord(out, at, draft, draft.timestampMs - baseTimestamp, index);

  const batch =
    header.compression === "none"
      ? out.subarray(0, at)
      : Buffer.concat([out.subarray(0, AT.records), compress(header.compression, out.subarray(AT.records, at))]);
  batch.writeInt32BE(batch.length - AT.leaderEpoch, AT.length);
  batch.writeInt32BE(-1, AT.leaderEpoch);
  batch.writeInt8(MAGIC, AT.magic);
  batch.writeInt16BE(
    CODECS.indexOf(header.compression) | (header.transactional ? ATTRIBUTE.transactional : 0),
    AT.attributes,
  );
  batch.writeInt32BE(drafts.length - 1, AT.lastOffsetDelta);
  batch.writeBigInt64BE(BigInt(baseTimestamp), AT.baseTimestamp);
  batch.writeBigInt64BE(
    BigInt(drafts.reduce((latest, draft) => Math.max(latest, draft.timestampMs), 0)),
    AT.maxTimestamp,
  );
  batch.writeBigInt64BE(BigInt(header.producerId), AT.producerId);
  batch.writeInt16BE(header.producerEpoch, AT.producerEpoch);
  batch.writeInt32BE(header.baseSequence, AT.baseSequence);
  batch.writeInt32BE(drafts.length, AT.recordCount);
  batch.writeUInt32BE(crc32c(batch.subarray(AT.attributes)), AT.crc);
  return batch;
}

/** Each writer returns where it has ended. */
function writeRecord(
  out: Buffer,
  from: number,
  { key, value, headers }: Draft,
  delayMs: number,
  index: number,
): number {
  const fields = [key, value];
  for (const header of headers) fields.push(header.rawKey ?? Buffer.from(header.key), header.value);
  let length = 1 + numberBytes(delayMs) + numberBytes(index) + numberBytes(headers.length);
  for (const field of fields) length += numberBytes(field?.length ?? -1) + (field?.length ?? 0);

  let at = writeNumber(out, from, length);
  out[at++] = 0; // attributes, of which none is defined
  at = writeNumber(out, writeNumber(out, at, delayMs), index);
  at = writeNumber(out, writeField(out, writeField(out, at, key), value), headers.length);
  for (let field = 2; field < fields.length; field++) at = writeField(out, at, fields[field] ?? null);
  return at;
}

function writeField(out: Buffer, from: number, bytes: Uint8Array | null): number {
  const at = writeNumber(out, from, bytes?.length ?? -1);
  if (bytes !== null) out.set(bytes, at);
  return at + (bytes?.length ?? 0);
}

function writeNumber(out: Buffer, from: number, value: number): number {
  let at = from;
  let rest = zigzag(value);
  for (; rest >= 128; rest = Math.floor(rest / 128)) out[at++] = (rest % 128) + 128;
  out[at] = rest;
  return at + 1;
}

function numberBytes(value: number): number {
  let bytes = 1;
  for (let limit = 128; zigzag(value) >= limit; limit *= 128) bytes++;
  return bytes;
}

function zigzag(value: number): number {
  return value < 0 ? -2 * value - 1 : 2 * value;
}
