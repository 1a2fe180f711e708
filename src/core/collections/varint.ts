/** Appends a whole number below 2^53, seven bits to a byte, lowest bits first. */
export function writeVarint(out: number[], value: number): void {
  let rest = value;
  for (; rest >= 2 ** 31; rest = Math.floor(rest / 128)) out.push((rest & 127) | 128);
  // Whole 32-bit numbers keep the array in the runtime's quickest form.
  let low = rest | 0;
  for (; low >= 128; low >>= 7) out.push((low & 127) | 128);
  out.push(low);
}

/** Appends a length, then UTF-8. */
export function writeText(out: number[], text: string): void {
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
