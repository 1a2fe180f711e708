import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";
import type { Header, Message } from "../message.js";
import type { Place } from "../partition-id.js";
import { PlainMessage } from "../plain-message.js";

// The state topic's copies of messages that may outlast their own topic. The format is in docs/stored-formats.md.

const KIND = "copy";
const VERSION = 1;
const CRC_BYTES = 4;

export interface CopyKey extends Place {
  readonly group: string;
}

/** Which life of a partition a copy was made in. */
export interface CopyOrigin {
  readonly topicId: string;
  readonly epoch: number;
}

export function encodeCopyKey({ group, topic, partition, offset }: CopyKey): string {
  return JSON.stringify([KIND, group, topic, partition, offset]);
}

/** Undefined for any other key. */
export function decodeCopyKey(text: string): CopyKey | undefined {
  if (!text.startsWith(`["${KIND}",`)) return undefined;
  let parts: unknown[];
  try {
    parts = JSON.parse(text) as unknown[];
  } catch {
    return undefined;
  }
  const [, group, topic, partition, offset] = parts;
  const isCount = (part: unknown): part is number => Number.isSafeInteger(part) && (part as number) >= 0;
  if (parts.length !== 5 || typeof group !== "string" || typeof topic !== "string") return undefined;
  return isCount(partition) && partition < 2 ** 31 && isCount(offset) ? { group, topic, partition, offset } : undefined;
}

export function encodeCopy({ topicId, epoch }: CopyOrigin, message: Message): Buffer {
  const parts: Uint8Array[] = [];
  let numbers: number[] = [];
  const writeBytes = (bytes: Uint8Array | null): void => {
    writeVarint(numbers, bytes === null ? 0 : bytes.length + 1);
    if (bytes === null) return;
    parts.push(Uint8Array.from(numbers), bytes);
    numbers = [];
  };
  const { timestampMs, headers } = message;
  for (const value of [VERSION, epoch]) writeVarint(numbers, value);
  writeBytes(Buffer.from(topicId, "base64url"));
  const timestamp = Buffer.alloc(8);
  timestamp.writeDoubleBE(timestampMs);
  numbers.push(...timestamp);
  writeVarint(numbers, headers.length);
  for (const { key, rawKey, value } of headers) {
    writeBytes(rawKey ?? Buffer.from(key));
    writeBytes(value);
  }
  writeBytes(message.key);
  writeBytes(message.value);
  const bytes = Buffer.concat([...parts, Uint8Array.from(numbers), new Uint8Array(CRC_BYTES)]);
  bytes.writeUInt32BE(crc32c(bytes.subarray(0, -CRC_BYTES)), bytes.length - CRC_BYTES);
  return bytes;
}

/** Undefined for a value that is damaged, or of a later version. */
export function decodeCopyOrigin(value: Uint8Array): CopyOrigin | undefined {
  return read(value, (_, origin) => origin);
}

/** The same. The message shares no memory with the value. */
export function decodeCopy(offset: number, value: Uint8Array): Message | undefined {
  return read(Uint8Array.from(value), (reader) => {
    const timestampMs = Buffer.from(reader.bytes(8)).readDoubleBE();
    const headers: Header[] = [];
    for (let left = reader.varint(); left > 0; left--) {
      const rawKey = Buffer.from(readBytes(reader) ?? []);
      const header = { key: rawKey.toString(), value: readBytes(reader) };
      headers.push(rawKey.equals(Buffer.from(header.key)) ? header : { ...header, rawKey });
    }
    const content = { headers, key: readBytes(reader), value: readBytes(reader) };
    return new PlainMessage(offset, timestampMs, content);
  });
}

function read<T>(value: Uint8Array, readRest: (reader: VarintReader, origin: CopyOrigin) => T): T | undefined {
  const bytes = Buffer.from(value.buffer, value.byteOffset, value.length);
  const body = bytes.subarray(0, -CRC_BYTES);
  if (body.length === 0 || crc32c(body) !== bytes.readUInt32BE(body.length)) return undefined;
  try {
    const reader = new VarintReader(body);
    if (reader.varint() !== VERSION) return undefined;
    const epoch = reader.varint();
    return readRest(reader, { epoch, topicId: Buffer.from(readBytes(reader) ?? []).toString("base64url") });
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function readBytes(reader: VarintReader): Uint8Array | null {
  const length = reader.varint();
  return length === 0 ? null : reader.bytes(length - 1);
}
