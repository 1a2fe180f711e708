import { type DescMethodServerStreaming, fromBinary } from "@bufbuild/protobuf";
import { RawPullResponseSchema } from "../../gen/sublet/raw/v1/raw_pb.js";
import { DispatchService, type Lease, LeaseSchema, type PullRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";

/** The Pull method, with its leases left encoded. */
export const RAW_PULL = { ...DispatchService.method.pull, output: RawPullResponseSchema } as DescMethodServerStreaming<
  typeof PullRequestSchema,
  typeof RawPullResponseSchema
>;

const { id: ID, value: VALUE, durationMs: DURATION } = LeaseSchema.field;
const VARINT = 0;
const LENGTH_DELIMITED = 2;

/** Decodes the three fields that every job needs. Decoding the rest costs more than a quick job, so it waits until asked. */
export class RawLease {
  id = "";
  value: Uint8Array | null = null;
  durationMs = 0;
  private decoded: Lease | undefined = undefined;
  private at = 0;

  /** `buffer` spans all of `memory`, which `bytes` is a view of. */
  constructor(
    private readonly bytes: Uint8Array,
    buffer: Buffer,
    memory: ArrayBufferLike,
  ) {
    const { byteOffset, length } = bytes;
    while (this.at < length) {
      const tag = this.varint();
      const type = tag & 7;
      if (type !== VARINT && type !== LENGTH_DELIMITED) {
        // A later release has added a field of another kind, which the library knows how to pass over.
        const { id, value = null, durationMs } = this.whole;
        Object.assign(this, { id, value, durationMs });
        return;
      }
      const number = this.varint();
      const field = tag >>> 3;
      if (field === DURATION.number) this.durationMs = number;
      else if (field === ID.number)
        this.id = buffer.toString("latin1", byteOffset + this.at, byteOffset + this.at + number);
      else if (field === VALUE.number) this.value = new Uint8Array(memory, byteOffset + this.at, number);
      if (type === LENGTH_DELIMITED) this.at += number;
    }
  }

  get whole(): Lease {
    this.decoded ??= fromBinary(LeaseSchema, this.bytes);
    return this.decoded;
  }

  /** Right up to 2^31, which is enough for lengths, tags and durations. Larger numbers are only passed over. */
  private varint(): number {
    let value = 0;
    for (let shift = 0, byte = 128; byte >= 128; shift += 7) {
      byte = this.bytes[this.at++] ?? 0;
      if (shift < 32) value |= (byte & 127) << shift;
    }
    return value & 0x7fffffff;
  }
}

/** The leases of one response, which are all views of the memory that it arrived in. */
export function readLeases(encoded: readonly Uint8Array[]): RawLease[] {
  const memory = encoded[0]?.buffer;
  if (memory === undefined) return [];
  const buffer = Buffer.from(memory);
  const shared = encoded.at(-1)?.buffer === memory;
  return encoded.map((bytes) =>
    shared ? new RawLease(bytes, buffer, memory) : new RawLease(bytes, Buffer.from(bytes.buffer), bytes.buffer),
  );
}
