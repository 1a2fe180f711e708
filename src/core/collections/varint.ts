/** Where bytes are written: an array, or for many of them a `ByteList`. */
export interface ByteSink {
  push(byte: number): unknown;
}

export class ByteList implements ByteSink {
  length = 0;
  private bytes = new Uint8Array(1024);

  push(byte: number): void {
    if (this.length === this.bytes.length) {
      const larger = new Uint8Array(this.length * 4);
      larger.set(this.bytes);
      this.bytes = larger;
    }
    this.bytes[this.length++] = byte;
  }

  toBytes(): Uint8Array {
    return this.bytes.slice(0, this.length);
  }
}

/** Appends a whole number below 2^53, seven bits to a byte, lowest bits first. */
export function writeVarint(out: ByteSink, value: number): void {
  let rest = value;
  for (; rest >= 2 ** 31; rest = Math.floor(rest / 128)) out.push((rest & 127) | 128);
  // Most numbers need only this part, which has no floating point.
  let low = rest | 0;
  for (; low >= 128; low >>= 7) out.push((low & 127) | 128);
  out.push(low);
}

/** Appends a length, then UTF-8. */
export function writeText(out: ByteSink, text: string): void {
  const bytes = Buffer.from(text);
  writeVarint(out, bytes.length);
  for (const byte of bytes) out.push(byte);
}

/** Reads what `writeVarint` wrote, and throws a RangeError on anything else. */
export class VarintReader {
  private at = 0;

  constructor(private readonly source: Uint8Array) {}

  get done(): boolean {
    return this.at >= this.source.length;
  }

  varint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 49; scale *= 128) {
      const byte = this.source[this.at++];
      if (byte === undefined) throw new RangeError("it ends inside a number");
      value += (byte & 127) * scale;
      if (byte < 128 && Number.isSafeInteger(value)) return value;
    }
    throw new RangeError("a number in it is too large");
  }

  text(): string {
    return Buffer.from(this.bytes(this.varint())).toString();
  }

  rest(): Uint8Array {
    return this.bytes(this.source.length - this.at);
  }

  bytes(length: number): Uint8Array {
    if (length > this.source.length - this.at) throw new RangeError("it ends inside a field");
    this.at += length;
    return this.source.subarray(this.at - length, this.at);
  }
}
