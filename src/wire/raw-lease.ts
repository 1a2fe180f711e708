import { fromBinary, type UnknownField } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import {
  type Lease,
  LeaseSchema,
  type PullResponse,
  PullResponseSchema,
  type Run,
  RunSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";

const ID = LeaseSchema.field.id.number;
const KEY = LeaseSchema.field.key.number;
const HEADERS = LeaseSchema.field.headers.number;
const VALUE = LeaseSchema.field.value.number;
const DURATION = LeaseSchema.field.durationMs.number;
const FIELDS = { leases: PullResponseSchema.field.leases.number, runs: PullResponseSchema.field.runs.number };

/** A PullResponse with its leases left encoded. */
export interface RawResponse
  extends Pick<PullResponse, "runs" | "lostLeaseIds" | "idleReason" | "idleDetail" | "rateLimit"> {
  readonly leases: readonly RawLease[];
}

/** A response's bytes. Asking a Buffer for its memory is a call into the runtime. */
interface Source {
  readonly bytes: Buffer;
  readonly words: DataView;
  readonly memory: ArrayBufferLike;
  readonly byteOffset: number;
}

/** Finds the few fields that every job needs. Decoding costs more than a quick job, so it waits until asked. */
export class RawLease {
  durationMs = 0;
  /** Where the id's length starts, its text starts, and both end. */
  private idFieldAt = 0;
  private idAt = 0;
  private idEnd = 0;
  private keyLength = 0;
  private hasHeaders = false;
  private valueAt = 0;
  private valueLength = -1;
  private decoded: Lease | undefined = undefined;

  constructor(
    private readonly source: Source,
    private readonly start: number,
    private readonly end: number,
  ) {
    const { bytes } = source;
    for (let at = start; at < end; ) {
      const tag = varintAt(bytes, at);
      const fieldAt = afterVarint(bytes, at);
      const type = tag & 7;
      const field = tag >>> 3;
      at = type === WireType.Bit32 ? fieldAt + 4 : type === WireType.Bit64 ? fieldAt + 8 : afterVarint(bytes, fieldAt);
      if (field === DURATION) this.durationMs = varintAt(bytes, fieldAt);
      if (type !== WireType.LengthDelimited) continue;
      const length = varintAt(bytes, fieldAt);
      if (field === ID) {
        this.idFieldAt = fieldAt;
        this.idAt = at;
        this.idEnd = at + length;
      } else if (field === VALUE) {
        this.valueAt = at;
        this.valueLength = length;
      } else if (field === KEY) this.keyLength = length;
      else if (field === HEADERS) this.hasHeaders = true;
      at += length;
    }
    if (this.idEnd - this.idAt < 4 || this.idEnd > end) throw new RangeError("a lease has no id");
  }

  /** The ids as the repeated string field 1, ready for a request's `$unknown`, with no string made on the way. */
  static encodeIds(leases: readonly RawLease[]): UnknownField {
    let length = 0;
    for (const lease of leases) length += 1 + lease.idEnd - lease.idFieldAt;
    // Ids are copied four bytes at a time, the last four overlapping those before.
    const out = Buffer.allocUnsafe(length);
    const words = new DataView(out.buffer, out.byteOffset, length);
    let at = 0;
    for (const { source, idFieldAt, idEnd } of leases) {
      out[at++] = (1 << 3) | WireType.LengthDelimited;
      const shift = at - idFieldAt;
      for (let from = idFieldAt; from < idEnd - 4; from += 4)
        words.setInt32(from + shift, source.words.getInt32(from, true), true);
      words.setInt32(idEnd - 4 + shift, source.words.getInt32(idEnd - 4, true), true);
      at = idEnd + shift;
    }
    // The library writes the first tag itself.
    return { no: 1, wireType: WireType.LengthDelimited, data: out.subarray(1) };
  }

  get id(): string {
    return this.source.bytes.toString("latin1", this.idAt, this.idEnd);
  }

  get value(): Uint8Array | null {
    return this.valueLength < 0 ? null : this.view(this.valueAt, this.valueLength);
  }

  /** Of its key and value. Undefined if it has headers, which only decoding can measure. */
  get contentBytes(): number | undefined {
    return this.hasHeaders ? undefined : this.keyLength + Math.max(0, this.valueLength);
  }

  get encoded(): Uint8Array {
    return this.view(this.start, this.end - this.start);
  }

  get whole(): Lease {
    this.decoded ??= fromBinary(LeaseSchema, this.encoded);
    return this.decoded;
  }

  private view(at: number, length: number): Uint8Array {
    return new Uint8Array(this.source.memory, this.source.byteOffset + at, length);
  }
}

/** Right up to 2^31, which is enough for lengths, tags and durations. */
function varintAt(bytes: Buffer, from: number): number {
  let value = 0;
  for (let at = from, shift = 0, byte = 128; byte >= 128 && shift < 32; shift += 7) {
    byte = bytes[at++] ?? 0;
    value |= (byte & 127) << shift;
  }
  return value & 0x7fffffff;
}

function afterVarint(bytes: Buffer, from: number): number {
  let at = from;
  while ((bytes[at++] ?? 0) >= 128);
  return at;
}

/** Takes the leases and the runs out of a message, with no copy made. The rest of it is left for the library. */
export function splitGrants(
  bytes: Buffer,
  fields: { readonly leases: number; readonly runs: number },
): { leases: RawLease[]; runs: Run[]; rest: Buffer } {
  const { buffer: memory, byteOffset } = bytes;
  const source = { bytes, words: new DataView(memory, byteOffset, bytes.length), memory, byteOffset };
  const reader = new BinaryReader(bytes);
  const leases: RawLease[] = [];
  const runs: Run[] = [];
  const others: Buffer[] = [];
  while (reader.pos < reader.len) {
    const start = reader.pos;
    const [field, type] = reader.tag();
    const lengthAt = reader.pos;
    if (field === fields.leases) {
      const at = afterVarint(bytes, lengthAt);
      reader.pos = at + varintAt(bytes, lengthAt);
      leases.push(new RawLease(source, at, Math.min(reader.pos, reader.len)));
    } else if (field === fields.runs) runs.push(fromBinary(RunSchema, reader.bytes()));
    else {
      reader.skip(type, field);
      others.push(bytes.subarray(start, reader.pos));
    }
  }
  if (reader.pos > reader.len) throw new RangeError("a lease runs past the end of its response");
  return { leases, runs, rest: Buffer.concat(others) };
}

export function readResponse(bytes: Buffer): RawResponse {
  const { leases, runs, rest } = splitGrants(bytes, FIELDS);
  const { lostLeaseIds, idleReason, idleDetail, rateLimit } = fromBinary(PullResponseSchema, rest);
  return { leases, runs, lostLeaseIds, idleReason, idleDetail, rateLimit };
}
