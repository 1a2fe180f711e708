import { crc32c } from "@node-rs/crc32";
import { writeVarint } from "../../core/collections/varint.js";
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
  const size = drafts.reduce(
    (sum, draft) => sum + contentBytes(draft) + RECORD_FRAME_BYTES + 2 * draft.headers.length,
    0,
  );
  const out = Buffer.allocUnsafe(size);
  let at = 0;
  drafts.forEach((draft, index) => {
    const parts = recordParts(draft, draft.timestampMs - baseTimestamp, index);
    for (const part of [zigzag(parts.reduce((sum, { length }) => sum + length, 0)), ...parts]) {
      out.set(part, at);
      at += part.length;
    }
  });

  const batch = Buffer.concat([Buffer.alloc(AT.records), compress(header.compression, out.subarray(0, at))]);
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

function recordParts({ key, value, headers }: Draft, delayMs: number, index: number): ArrayLike<number>[] {
  const parts: ArrayLike<number>[] = [[0], zigzag(delayMs), zigzag(index)];
  const addBytes = (bytes: Uint8Array | null): void => {
    parts.push(zigzag(bytes?.length ?? -1), bytes ?? []);
  };
  addBytes(key);
  addBytes(value);
  parts.push(zigzag(headers.length));
  for (const header of headers) {
    addBytes(header.rawKey ?? Buffer.from(header.key));
    addBytes(header.value);
  }
  return parts;
}

function zigzag(value: number): number[] {
  const out: number[] = [];
  writeVarint(out, value < 0 ? -2 * value - 1 : 2 * value);
  return out;
}
