/** Reads Kafka's primitive types. Throws a RangeError on reaching past `end`. */
export class ByteReader {
  constructor(
    readonly bytes: Buffer,
    public at = 0,
    public end = bytes.length,
  ) {}

  /** Moves past `count` bytes, and gives where they start. */
  skip(count: number): number {
    if (!(count >= 0 && count <= this.end - this.at)) throw new RangeError("a length runs past the end of the data");
    this.at += count;
    return this.at - count;
  }

  int8(): number {
    return this.bytes.readInt8(this.skip(1));
  }

  int16(): number {
    return this.bytes.readInt16BE(this.skip(2));
  }

  int32(): number {
    return this.bytes.readInt32BE(this.skip(4));
  }

  /** Exact up to 2^53. */
  int64(): number {
    return this.int32() * 2 ** 32 + (this.int32() >>> 0);
  }

  bigInt64(): bigint {
    return this.bytes.readBigInt64BE(this.skip(8));
  }

  unsignedVarint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 63 && this.at < this.end; scale *= 128) {
      const byte = this.bytes[this.at++] as number;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw new RangeError("a number is cut short or too long");
  }

  /** Zigzag, as inside records. */
  varint(): number {
    const { bytes, at } = this;
    // Nearly all have one byte or two.
    if (at + 1 < this.end) {
      const low = bytes[at] as number;
      const high = low < 128 ? 0 : (bytes[at + 1] as number);
      if (high < 128) {
        this.at = at + 1 + (low >> 7);
        return (((low & 127) | (high << 7)) >> 1) ^ -(low & 1);
      }
    }
    return this.longVarint();
  }

  private longVarint(): number {
    const value = this.unsignedVarint();
    if (value < 2 ** 31) return (value >>> 1) ^ -(value & 1);
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
  }

  slice(count: number): Buffer {
    return this.bytes.subarray(this.skip(count), this.at);
  }

  string(): string {
    return this.slice(Math.max(0, this.int16())).toString();
  }

  array<T>(item: () => T): T[] {
    return this.repeat(this.int32(), item);
  }

  compactString(): string {
    return this.slice(Math.max(0, this.unsignedVarint() - 1)).toString();
  }

  compactArray<T>(item: () => T): T[] {
    return this.repeat(this.unsignedVarint() - 1, item);
  }

  skipTaggedFields(): void {
    this.repeat(this.unsignedVarint(), () => {
      this.unsignedVarint();
      this.skip(this.unsignedVarint());
    });
  }

  private repeat<T>(count: number, item: () => T): T[] {
    const items: T[] = [];
    while (items.length < count) items.push(item());
    return items;
  }
}
