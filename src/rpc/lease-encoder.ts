import type { UnknownField } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { type Lease, maxIdLength, OwnLease } from "../core/lease.js";
import { MAX_LEASE_ID_CHARS } from "../core/lease-id.js";
import type { Header } from "../core/message.js";

// Writes sublet.v1.Lease in protobuf's binary form by hand. The library's way, an object and two
// BigInts for each lease and a call into the runtime for each string, took a third of the server's
// time. A property test holds the two to the same bytes.

const tag = (field: number, type: WireType): number => (field << 3) | type;
const BYTES = WireType.LengthDelimited;
const NUMBER = WireType.Varint;
/** What a lease's tags, lengths and numbers usually take. */
const LEASE_FRAME_BYTES = 40;

function varintBytes(value: number): number {
  let bytes = 1;
  for (let limit = 128; value >= limit; limit *= 128) bytes++;
  return bytes;
}

function fieldBytes(length: number): number {
  return 1 + varintBytes(length) + length;
}

function headerBytes({ key, value, rawKey }: Header): number {
  return (
    (key === "" ? 0 : fieldBytes(Buffer.byteLength(key))) +
    (value === null ? 0 : fieldBytes(value.length)) +
    (rawKey ? fieldBytes(rawKey.length) : 0)
  );
}

function numberBytes(value: number): number {
  return value === 0 ? 0 : value < 0 ? 11 : 1 + varintBytes(value);
}

/** An id is written here first, since its length comes before it. */
const idBytes = Buffer.alloc(MAX_LEASE_ID_CHARS);

class Writer {
  at = 0;

  constructor(public out: Buffer) {}

  reserve(bytes: number): void {
    if (this.at + bytes <= this.out.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.max(this.out.length * 2, this.at + bytes));
    this.out.copy(larger, 0, 0, this.at);
    this.out = larger;
  }

  varint(value: number): void {
    const { out } = this;
    let rest = value;
    for (; rest >= 2 ** 30; rest = Math.floor(rest / 128)) out[this.at++] = (rest % 128) | 128;
    for (; rest >= 128; rest >>= 7) out[this.at++] = (rest & 127) | 128;
    out[this.at++] = rest;
  }

  head(field: number, length: number): void {
    this.out[this.at++] = tag(field, BYTES);
    this.varint(length);
  }

  number(field: number, value: number): void {
    if (value === 0) return;
    this.out[this.at++] = tag(field, NUMBER);
    if (value > 0) this.varint(value);
    else {
      for (let rest = BigInt.asUintN(64, BigInt(value)); rest > 0n; rest >>= 7n)
        this.out[this.at++] = Number(rest & 127n) | (rest > 127n ? 128 : 0);
    }
  }

  /** Topic names are ASCII. */
  ascii(field: number, text: string): void {
    this.head(field, text.length);
    const { out, at } = this;
    for (let index = 0; index < text.length; index++) out[at + index] = text.charCodeAt(index);
    this.at += text.length;
  }

  bytes(field: number, bytes: Uint8Array | null | undefined): void {
    if (bytes === null || bytes === undefined) return;
    this.head(field, bytes.length);
    this.out.set(bytes, this.at);
    this.at += bytes.length;
  }

  header(header: Header): void {
    this.head(7, headerBytes(header));
    if (header.key !== "") {
      this.head(1, Buffer.byteLength(header.key));
      this.at += this.out.write(header.key, this.at);
    }
    this.bytes(2, header.value);
    this.bytes(3, header.rawKey);
  }

  lease(field: number, lease: Lease): void {
    const { topic, partition, message, attempt, durationMs } = lease;
    const idLength =
      lease instanceof OwnLease
        ? lease.ids.writeInto(idBytes, 0, message.offset, lease.serial)
        : idBytes.write(lease.id, "latin1");
    const { key, value, headers, offset } = message;
    const timestampMs = clampTimestamp(message.timestampMs);
    let length = fieldBytes(idLength) + fieldBytes(topic.length) + numberBytes(partition) + numberBytes(offset);
    length += numberBytes(timestampMs) + numberBytes(attempt) + numberBytes(durationMs);
    if (key !== null) length += fieldBytes(key.length);
    if (value !== null) length += fieldBytes(value.length);
    for (const header of headers) length += fieldBytes(headerBytes(header));
    this.reserve(fieldBytes(length));
    this.head(field, length);
    this.head(1, idLength);
    const { out, at } = this;
    for (let index = 0; index < idLength; index++) out[at + index] = idBytes[index] as number;
    this.at += idLength;
    this.ascii(2, topic);
    this.number(3, partition);
    this.number(4, offset);
    this.bytes(5, key);
    this.bytes(6, value);
    for (const header of headers) this.header(header);
    this.number(8, timestampMs);
    this.number(9, attempt);
    this.number(10, durationMs);
  }
}

/** A producer can put any 64 bits in a timestamp, and as floats the largest round out of range. */
export function clampTimestamp(ms: number): number {
  return Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, ms));
}

/**
 * Leases as the repeated field `field`, ready for a message's `$unknown`, which the library copies
 * out as it is. The library writes the first tag itself.
 */
export function encodeLeases(field: number, leases: readonly Lease[]): UnknownField[] {
  if (leases.length === 0) return [];
  let guess = 0;
  for (const lease of leases)
    guess += maxIdLength(lease) + lease.topic.length + lease.message.bytes + LEASE_FRAME_BYTES;
  const writer = new Writer(Buffer.allocUnsafe(guess));
  for (const lease of leases) writer.lease(field, lease);
  return [{ no: field, wireType: BYTES, data: writer.out.subarray(1, writer.at) }];
}
