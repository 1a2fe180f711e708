import { isUtf8 } from "node:buffer";
import { HEADER_BYTES, type Header, type Message, type Slab } from "../../core/message.js";
import { ByteReader } from "../byte-reader.js";

/** What a buffer of its own costs beyond its bytes. */
const BUFFER_BYTES = 224;
const NO_HEADERS: readonly Header[] = [];

/** A copy of some records, so that holding one of them does not keep a whole fetch alive. */
export class WireSlab implements Slab {
  readonly data: Buffer;
  /** All of `data`. Asking a Buffer for it is a call into the runtime. */
  readonly memory: ArrayBufferLike;
  readonly bytes: number;
  holders = 0;
  heldBytes = 0;

  constructor(source: Buffer, start: number, end: number) {
    this.data = Buffer.allocUnsafeSlow(end - start);
    this.memory = this.data.buffer;
    source.copy(this.data, 0, start, end);
    this.bytes = this.data.length + BUFFER_BYTES;
  }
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
      return key.includes("\ufffd") && !isUtf8(rawKey) ? { key, value, rawKey } : { key, value };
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
    const slab = new WireSlab(this.slab.data, this.start, this.end);
    return new WireMessage(this.offset, this.timestampMs, slab, new ByteReader(slab.data));
  }

  private view(at: number, length: number): Uint8Array | null {
    const { memory } = this.slab;
    return length < 0 ? null : new Uint8Array(memory, at, length);
  }
}

function skipNullable(reader: ByteReader, length: number): number {
  return reader.skip(length === -1 ? 0 : length);
}
