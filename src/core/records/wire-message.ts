import { HEADER_BYTES, type Header, type Message, type Slab } from "../message.js";
import { ByteReader } from "./byte-reader.js";

/** What a buffer of its own costs beyond its bytes. */
const BUFFER_BYTES = 224;
const NO_HEADERS: readonly Header[] = [];
/** The records of a piece share one copy. These are its limits, but it has at least one record. */
export const PIECE_BYTES = 32 * 1024;
export const PIECE_RECORDS = 64;

/** What the offsets and timestamps of a batch's records count from. */
export interface BatchBase {
  readonly offset: number;
  readonly timestampMs: number;
  /** All its records then have that timestamp. */
  readonly usesAppendTime: boolean;
}

/**
 * Records as Kafka encoded them. Whoever makes a slab uses it until `release`, and so does whoever calls `retain`. If
 * one of them never releases it, its memory is only not used again.
 */
export class WireSlab implements Slab {
  /** Where `data` lies. Asking a Buffer for that is a call into the runtime. */
  readonly memory: ArrayBufferLike;
  readonly byteOffset: number;
  readonly bytes: number;
  holders = 0;
  heldBytes = 0;
  private users = 1;

  constructor(
    readonly data: Buffer,
    private readonly onUnused?: () => void,
  ) {
    this.memory = data.buffer;
    this.byteOffset = data.byteOffset;
    this.bytes = this.memory.byteLength + BUFFER_BYTES;
  }

  /** So that holding one of these records does not keep a whole fetch alive. */
  static copyOf(source: Buffer, start: number, end: number): WireSlab {
    const data = Buffer.allocUnsafeSlow(end - start);
    source.copy(data, 0, start, end);
    return new WireSlab(data);
  }

  retain(): void {
    if (this.users++ <= 0) throw new Error("a slab is used after its memory was given back");
  }

  release(): void {
    if (--this.users === 0) this.onUnused?.();
  }
}

/** Throws a RangeError if a record is malformed. */
export function decodeSlab(slab: WireSlab, base: BatchBase, start = 0, end = slab.data.length): Message[] {
  const { timestampMs, usesAppendTime } = base;
  const messages: Message[] = [];
  for (const reader = new ByteReader(slab.data, start, end); reader.at < end; reader.end = end) {
    const length = reader.varint();
    reader.end = reader.at + length;
    reader.skip(1); // attributes, of which none is defined
    const delayMs = reader.varint();
    const offset = base.offset + reader.varint();
    messages.push(new WireMessage(offset, usesAppendTime ? timestampMs : timestampMs + delayMs, slab, reader));
  }
  return messages;
}

/** A record left as Kafka encoded it. Its parts are cut out only when they are asked for. */
export class WireMessage implements Message {
  readonly bytes: number;
  private readonly start: number;
  private readonly end: number;
  private readonly keyAt: number;
  private readonly keyLength: number;
  private readonly valueAt: number;
  private readonly valueLength: number;

  /** `reader` stands at the record's key, within `slab`, and ends with the record. Throws a RangeError if it is malformed. */
  constructor(
    readonly offset: number,
    readonly timestampMs: number,
    readonly slab: WireSlab,
    reader: ByteReader,
  ) {
    this.start = reader.at;
    this.end = reader.end;
    this.keyLength = reader.varint();
    this.keyAt = skipNullable(reader, this.keyLength);
    this.valueLength = reader.varint();
    this.valueAt = skipNullable(reader, this.valueLength);
    let bytes = Math.max(0, this.keyLength) + Math.max(0, this.valueLength);
    for (let left = reader.varint(); left > 0; left--) {
      const keyLength = reader.varint();
      reader.skip(keyLength);
      const valueLength = reader.varint();
      skipNullable(reader, valueLength);
      bytes += HEADER_BYTES + keyLength + Math.max(0, valueLength);
    }
    if (reader.at !== reader.end) throw new RangeError("a record is longer than its parts");
    this.bytes = bytes;
  }

  get key(): Uint8Array | null {
    return this.view(this.keyAt, this.keyLength);
  }

  get value(): Uint8Array | null {
    return this.view(this.valueAt, this.valueLength);
  }

  get headers(): readonly Header[] {
    const at = this.valueAt + Math.max(0, this.valueLength);
    // A count with nothing after it is zero.
    if (at + 1 === this.end) return NO_HEADERS;
    const reader = new ByteReader(this.slab.data, at, this.end);
    return Array.from({ length: reader.varint() }, (): Header => {
      const rawKey = reader.slice(reader.varint());
      const valueLength = reader.varint();
      const value = this.view(skipNullable(reader, valueLength), valueLength);
      const key = rawKey.toString();
      return key.includes("\ufffd") && !rawKey.equals(Buffer.from(key)) ? { key, value, rawKey } : { key, value };
    });
  }

  keyText(): string | null {
    return this.keyLength < 0 ? null : this.slab.data.toString("latin1", this.keyAt, this.keyAt + this.keyLength);
  }

  lastHeader(name: string): Uint8Array | null | undefined {
    const at = this.valueAt + Math.max(0, this.valueLength);
    if (at + 1 === this.end) return undefined;
    const { data } = this.slab;
    const reader = new ByteReader(data, at, this.end);
    let found: Uint8Array | null | undefined;
    for (let left = reader.varint(); left > 0; left--) {
      const keyLength = reader.varint();
      const keyAt = reader.skip(keyLength);
      const valueLength = reader.varint();
      const valueAt = skipNullable(reader, valueLength);
      let same = 0;
      while (same < keyLength && data[keyAt + same] === name.charCodeAt(same)) same++;
      if (same === name.length && same === keyLength) found = this.view(valueAt, valueLength);
    }
    return found;
  }

  detach(): Message {
    const slab = WireSlab.copyOf(this.slab.data, this.start, this.end);
    return new WireMessage(this.offset, this.timestampMs, slab, new ByteReader(slab.data));
  }

  private view(at: number, length: number): Uint8Array | null {
    const { memory, byteOffset } = this.slab;
    return length < 0 ? null : new Uint8Array(memory, byteOffset + at, length);
  }
}

function skipNullable(reader: ByteReader, length: number): number {
  return reader.skip(length === -1 ? 0 : length);
}
