import type { UnknownField } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { type Lease, leaseBytes, OwnLease, type SortedGrants } from "../core/lease/lease.js";
import type { Run } from "../core/lease/run.js";
import type { Header } from "../core/message.js";
import { FRAME_HEAD_BYTES } from "../wire/frames.js";

// Writes sublet.v1.Lease and Run in protobuf's binary form by hand. The library's way, an object and two
// BigInts for each lease and a call into the runtime for each string, took a third of the server's
// time. A property test holds the two to the same bytes. Each writer returns where it has ended.

const BYTES = WireType.LengthDelimited;
const NUMBER = WireType.Varint;
/** The most that a lease's tags, lengths and numbers take, and that a header's do beyond its counted size. */
const LEASE_FRAME_BYTES = 80;
const HEADER_FRAME_BYTES = 24;
/** What they usually take, with the id. */
const USUAL_FRAME_BYTES = 70;

const NO_BYTES = Buffer.alloc(0);
/** For all of a run but its records. */
const runHead = Buffer.alloc(1024);

/** The numbers of a message's repeated fields. */
export interface GrantFields {
  readonly leases: number;
  readonly runs: number;
}

function varintBytes(value: number): number {
  return value < 128 ? 1 : value < 2 ** 14 ? 2 : value < 2 ** 21 ? 3 : value < 2 ** 28 ? 4 : 5;
}

function writeVarint(out: Buffer, from: number, value: number): number {
  let at = from;
  let rest = value;
  while (rest >= 2 ** 30) {
    const high = Math.floor(rest / 2 ** 28);
    const low = (rest - high * 2 ** 28) | 0;
    for (let shift = 0; shift < 28; shift += 7) out[at++] = ((low >> shift) & 127) | 128;
    rest = high;
  }
  let small = rest | 0;
  for (; small >= 128; small >>= 7) out[at++] = (small & 127) | 128;
  out[at++] = small;
  return at;
}

function writeNumber(out: Buffer, from: number, field: number, value: number): number {
  if (value === 0) return from;
  out[from] = (field << 3) | NUMBER;
  if (value > 0) return writeVarint(out, from + 1, value);
  let at = from + 1;
  for (let rest = BigInt.asUintN(64, BigInt(value)); rest > 0n; rest >>= 7n)
    out[at++] = Number(rest & 127n) | (rest > 127n ? 128 : 0);
  return at;
}

function writeBytes(out: Buffer, from: number, field: number, bytes: Uint8Array | null | undefined): number {
  if (bytes === null || bytes === undefined) return from;
  out[from] = (field << 3) | BYTES;
  const at = writeVarint(out, from + 1, bytes.length);
  out.set(bytes, at);
  return at + bytes.length;
}

/** Puts the tag at `from` and the length before what is between `start` and `end`, which is moved if the gap is wrong. */
function enclose(out: Buffer, from: number, field: number, start: number, end: number): number {
  const at = from + 1 + varintBytes(end - start);
  if (at !== start) out.copyWithin(at, start, end);
  out[from] = (field << 3) | BYTES;
  return writeVarint(out, from + 1, end - start) + end - start;
}

function writeHeader(out: Buffer, from: number, { key, value, rawKey }: Header): number {
  let at = from + 2;
  if (key !== "") at = enclose(out, at, 1, at + 2, at + 2 + out.write(key, at + 2));
  at = writeBytes(out, at, 2, value);
  return enclose(out, from, 7, from + 2, writeBytes(out, at, 3, rawKey));
}

function writeLease(out: Buffer, from: number, field: number, lease: OwnLease, topic: Buffer): number {
  const { message } = lease;
  const start = from + 1 + varintBytes(message.bytes + topic.length + USUAL_FRAME_BYTES);
  const idEnd = lease.ids.writeInto(out, start + 2, message.offset, lease.serial);
  let at = enclose(out, start, 1, start + 2, idEnd);
  at = writeBytes(out, at, 2, topic);
  at = writeNumber(out, at, 3, lease.partition);
  at = writeNumber(out, at, 4, message.offset);
  at = writeBytes(out, at, 5, message.key);
  at = writeBytes(out, at, 6, message.value);
  for (const header of message.headers) at = writeHeader(out, at, header);
  at = writeNumber(out, at, 8, clampTimestamp(message.timestampMs));
  at = writeNumber(out, at, 9, lease.attempt);
  at = writeNumber(out, at, 10, lease.durationMs);
  return enclose(out, from, field, start, at);
}

function writeLeases(out: Buffer, from: number, field: number, leases: readonly Lease[]): number {
  let at = from;
  let topic = "";
  let topicBytes = NO_BYTES;
  for (const lease of leases) {
    if (!(lease instanceof OwnLease)) {
      at = writeBytes(out, at, field, lease.encoded);
      continue;
    }
    if (lease.topic !== topic) {
      topic = lease.topic;
      topicBytes = Buffer.from(topic, "latin1");
    }
    at = writeLease(out, at, field, lease, topicBytes);
  }
  return at;
}

function writeRun(out: Buffer, from: number, field: number, run: Run, records: Buffer): number {
  const { timestampMs, usesAppendTime } = run.stretch.base;
  // The rest is written first, so that the records need not be moved when the length turns out longer.
  let at = writeBytes(runHead, 0, 1, run.ids.prefixBytes);
  at = enclose(runHead, at, 2, at + 2, at + 2 + runHead.write(run.topic, at + 2, "latin1"));
  at = writeNumber(runHead, at, 3, run.partition);
  at = writeNumber(runHead, at, 4, run.from);
  at = writeNumber(runHead, at, 6, timestampMs);
  at = writeNumber(runHead, at, 7, Number(usesAppendTime));
  at = writeNumber(runHead, at, 8, run.durationMs);
  out[from] = (field << 3) | BYTES;
  const start = writeVarint(out, from + 1, at + 1 + varintBytes(records.length) + records.length);
  return writeBytes(out, start + runHead.copy(out, start, 0, at), 5, records);
}

function maxBytes(leases: readonly Lease[]): number {
  let bytes = 0;
  for (const lease of leases) {
    bytes += leaseBytes(lease) + LEASE_FRAME_BYTES;
    if (!(lease instanceof OwnLease)) continue;
    // A key that is not UTF-8 goes twice, and only its raw form has been counted.
    for (const { key, rawKey } of lease.message.headers) bytes += HEADER_FRAME_BYTES + (rawKey ? 3 * key.length : 0);
  }
  return bytes;
}

/** A producer can put any 64 bits in a timestamp, and as floats the largest round out of range. */
export function clampTimestamp(ms: number): number {
  return Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, ms));
}

/** Leaves `headBytes` free before them, in the start of a buffer from `allocate`. */
function encode(
  fields: GrantFields,
  { leases, runs }: SortedGrants,
  headBytes: number,
  allocate: (bytes: number) => Buffer,
): Buffer {
  const records = runs.map(({ stretch, from, to }) => stretch.records(from, to));
  const runBytes = runs.reduce(
    (sum, { ids, topic }, index) =>
      sum + ids.maxLength + topic.length + LEASE_FRAME_BYTES + (records[index]?.length ?? 0),
    0,
  );
  const out = allocate(headBytes + maxBytes(leases) + runBytes);
  let at = writeLeases(out, headBytes, fields.leases, leases);
  for (const [index, run] of runs.entries()) at = writeRun(out, at, fields.runs, run, records[index] as Buffer);
  // A write past the end is dropped without a word, and must not reach a worker as a shorter message.
  if (at > out.length) throw new RangeError("the leases are longer than was reckoned");
  return out.subarray(0, at);
}

/** Ready for a message's `$unknown`, which the library copies out as it is. The library writes the first tag itself. */
export function encodeGrants(fields: GrantFields, grants: SortedGrants): UnknownField[] {
  if (grants.leases.length + grants.runs.length === 0) return [];
  const no = grants.leases.length > 0 ? fields.leases : fields.runs;
  return [{ no, wireType: BYTES, data: encode(fields, grants, 0, Buffer.allocUnsafe).subarray(1) }];
}

/** A stream's frame, with a message that has these and the encoded fields `rest`. It is the start of a buffer from `allocate`. */
export function encodeGrantFrame(
  fields: GrantFields,
  grants: SortedGrants,
  allocate: (bytes: number) => Buffer,
  rest?: Uint8Array,
): Buffer {
  const frame = encode(fields, grants, FRAME_HEAD_BYTES + (rest?.length ?? 0), allocate);
  frame[0] = 0;
  frame.writeUInt32BE(frame.length - FRAME_HEAD_BYTES, 1);
  if (rest !== undefined) frame.set(rest, FRAME_HEAD_BYTES);
  return frame;
}
