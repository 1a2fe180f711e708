import { gunzipSync, gzipSync } from "node:zlib";
import { crc32c } from "@node-rs/crc32";
import { compressFrameSync, decompressFrameSync } from "lz4-napi";
import { compressSync, uncompressSync } from "snappy";
import { ZSTDDecoder } from "zstddec/stream";
import { ByteReader } from "../../core/records/byte-reader.js";
import type { Compression } from "../../log/log.js";

/** The most that one batch may inflate to. Each codec checks before it allocates. */
export const MAX_INFLATED_BYTES = 128 * 1024 * 1024;

/** By the low three bits of a batch's attributes. */
export const CODECS = ["none", "gzip", "snappy", "lz4", "zstd"] as const;

export function compress(codec: Compression, bytes: Buffer): Buffer {
  if (codec === "gzip") return gzipSync(bytes);
  if (codec === "snappy") return compressSync(bytes);
  return codec === "lz4" ? compressFrameSync(bytes) : bytes;
}

/** Throws an Error whose message says what is wrong with the data. */
export function inflate(codecId: number, bytes: Buffer): Buffer {
  const codec = CODECS[codecId];
  if (codec === undefined) throw new Error(`its compression type ${codecId} is unknown`);
  if (codec === "none") return bytes;
  try {
    return { gzip: inflateGzip, snappy: inflateSnappy, lz4: inflateLz4, zstd: inflateZstd }[codec](bytes);
  } catch (error) {
    if (error instanceof TooLarge) throw error;
    throw new Error(`its ${codec} data is damaged (${(error as Error).message})`);
  }
}

class TooLarge extends Error {
  constructor() {
    super(`it inflates past the limit of ${MAX_INFLATED_BYTES / 2 ** 20} MiB`);
  }
}

function checkSize(bytes: number): void {
  if (bytes > MAX_INFLATED_BYTES) throw new TooLarge();
}

function inflateGzip(bytes: Buffer): Buffer {
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_INFLATED_BYTES });
  } catch (error) {
    throw (error as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE" ? new TooLarge() : error;
  }
}

const XERIAL_MAGIC = Buffer.from("\x82SNAPPY\0", "latin1");
const XERIAL_HEADER_BYTES = 16;

/** The Java client frames its blocks; librdkafka writes one bare block. */
function inflateSnappy(bytes: Buffer): Buffer {
  const blocks: Buffer[] = [];
  if (bytes.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC)) {
    for (const reader = new ByteReader(bytes, XERIAL_HEADER_BYTES); reader.at < reader.end; )
      blocks.push(reader.slice(reader.int32()));
  } else blocks.push(bytes);
  checkSize(blocks.reduce((sum, block) => sum + new ByteReader(block).unsignedVarint(), 0));
  return Buffer.concat(blocks.map((block) => uncompressSync(block, { asBuffer: true }) as Buffer));
}

const LZ4_MAX_RATIO = 255;

/** The decoder takes no limit, so the size is bounded first from the frame's block headers. */
function inflateLz4(bytes: Buffer): Buffer {
  const reader = new ByteReader(bytes, 4);
  const flags = reader.int8();
  const maxBlockBytes = 2 ** (8 + 2 * ((reader.int8() >> 4) & 7));
  // The content size and the dictionary id, if present, then the header's checksum.
  reader.skip((flags & 0x08 ? 8 : 0) + (flags & 0x01 ? 4 : 0) + 1);
  let mostBytes = 0;
  for (;;) {
    const blockBytes = bytes.readUInt32LE(reader.skip(4)) & 0x7fffffff;
    if (blockBytes === 0) break;
    mostBytes += Math.min(maxBlockBytes, blockBytes * LZ4_MAX_RATIO);
    reader.skip(blockBytes + (flags & 0x10 ? 4 : 0));
  }
  checkSize(mostBytes);
  reader.skip(flags & 0x04 ? 4 : 0);
  return decompressFrameSync(bytes.subarray(0, reader.at));
}

const zstd = new ZSTDDecoder();
await zstd.init();

/** The decoder leaks its buffers when it is stopped part-way, so a bad batch is not tried twice. */
const badZstd = new Map<number, unknown>();
const MAX_BAD_ZSTD = 1024;

function inflateZstd(bytes: Buffer): Buffer {
  if (badZstd.size > 0 && badZstd.has(crc32c(bytes))) throw badZstd.get(crc32c(bytes));
  try {
    const parts: Uint8Array[] = [];
    let size = 0;
    let emptyParts = 0;
    for (const part of zstd.decodeStreaming([bytes])) {
      // On damaged input it yields nothing, for ever. A sound frame may end with one empty step.
      emptyParts = part.length === 0 ? emptyParts + 1 : 0;
      if (emptyParts > 8) throw new Error("the decoder makes no progress");
      size += part.length;
      checkSize(size);
      parts.push(part);
    }
    return Buffer.concat(parts, size);
  } catch (error) {
    if (badZstd.size >= MAX_BAD_ZSTD) badZstd.clear();
    badZstd.set(crc32c(bytes), error);
    throw error;
  }
}
