import type { Header, Lease, Run } from "../../gen/sublet/v1/dispatch_pb.js";
import { runLeaseId } from "./run-ids.js";

/** Reads one run's records, whose numbers are zigzag varints of at most 32 bits. */
class RecordReader {
  at = 0;
  readonly bytes: Uint8Array;
  /** Asking an array for its memory is a call into the runtime. */
  private readonly memory: ArrayBufferLike;
  private readonly byteOffset: number;

  constructor(readonly run: Run) {
    this.bytes = run.records;
    this.memory = run.records.buffer;
    this.byteOffset = run.records.byteOffset;
  }

  number(): number {
    let value = 0;
    for (let shift = 0, byte = 128; byte >= 128; shift += 7) {
      byte = this.bytes[this.at++] ?? 0;
      if (shift < 32) value |= (byte & 127) << shift;
    }
    return (value >>> 1) ^ -(value & 1);
  }

  /** A length, and that many bytes. Undefined for null. */
  field(): Uint8Array | undefined {
    const length = this.number();
    if (length < 0) return undefined;
    this.at += length;
    return this.view(this.at - length, length);
  }

  view(at: number, length: number): Uint8Array {
    return new Uint8Array(this.memory, this.byteOffset + at, length);
  }
}

/** One lease of a run. Only its value is found at once, and the rest is decoded when it is asked for. */
export class RunLease {
  private decoded: Omit<Lease, "id"> | undefined = undefined;

  private constructor(
    private readonly reader: RecordReader,
    readonly offset: number,
    /** Where its timestamp's delta is. */
    private readonly start: number,
    private readonly valueAt: number,
    private readonly valueLength: number,
  ) {}

  /** Throws a RangeError if the records are cut short. */
  static eachOf(run: Run): RunLease[] {
    const reader = new RecordReader(run);
    const leases: RunLease[] = [];
    for (let offset = Number(run.firstOffset); reader.at < reader.bytes.length; offset++) {
      const end = reader.number() + reader.at;
      const start = ++reader.at;
      reader.number();
      reader.number();
      const keyLength = reader.number();
      if (keyLength > 0) reader.at += keyLength;
      const valueLength = reader.number();
      if (end > reader.bytes.length || reader.at + Math.max(0, valueLength) >= end)
        throw new RangeError("a record runs past the end of its run");
      leases.push(new RunLease(reader, offset, start, reader.at, valueLength));
      reader.at = end;
    }
    return leases;
  }

  get idPrefix(): string {
    return this.reader.run.idPrefix;
  }

  get id(): string {
    return runLeaseId(this.idPrefix, this.offset, 1);
  }

  get durationMs(): number {
    return this.reader.run.durationMs;
  }

  get value(): Uint8Array | null {
    return this.valueLength < 0 ? null : this.reader.view(this.valueAt, this.valueLength);
  }

  get whole(): Omit<Lease, "id"> {
    this.decoded ??= this.decode();
    return this.decoded;
  }

  private decode(): Omit<Lease, "id"> {
    const { reader } = this;
    const { topic, partition, baseTimestampMs, usesAppendTime, durationMs } = reader.run;
    reader.at = this.start;
    const delayMs = reader.number();
    reader.number();
    const key = reader.field();
    const value = reader.field();
    const headers: Header[] = [];
    for (let left = reader.number(); left > 0; left--) {
      const name = Buffer.from(reader.field() ?? []).toString();
      headers.push({ $typeName: "sublet.v1.Header", key: name, value: reader.field() });
    }
    const timestampMs = usesAppendTime ? baseTimestampMs : baseTimestampMs + BigInt(delayMs);
    const offset = BigInt(this.offset);
    return {
      $typeName: "sublet.v1.Lease",
      topic,
      partition,
      offset,
      key,
      value,
      headers,
      timestampMs,
      attempt: 1,
      durationMs,
    };
  }
}
