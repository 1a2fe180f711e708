import { upperBound } from "../collections/offset-set.js";

/** The open offsets of one key, lowest first. Only the head may be leased, and only while the key is free. */
export class KeyLine {
  private offsets: number[];
  private first = 0;
  /** Live leases on the key. Other than the head's, they are from before a Seek or a change of `ordering`. */
  leases = 0;
  /** Kept by `LineTable`. */
  nextInBucket: KeyLine | undefined = undefined;

  constructor(
    readonly key: string,
    readonly hash: number,
    head: number | undefined,
  ) {
    this.offsets = head === undefined ? [] : [head];
  }

  get head(): number | undefined {
    return this.offsets[this.first];
  }

  get length(): number {
    return this.offsets.length - this.first;
  }

  isFreeFor(offset: number): boolean {
    return this.leases === 0 && this.head === offset;
  }

  has(offset: number): boolean {
    const index = upperBound(this.offsets, offset, this.first);
    return index > this.first && this.offsets[index - 1] === offset;
  }

  push(offset: number): void {
    this.offsets.push(offset);
  }

  /** Drops the head and gives the next. */
  shift(): number | undefined {
    if (++this.first >= 16 && this.first * 4 >= this.offsets.length) {
      this.offsets = this.offsets.slice(this.first);
      this.first = 0;
    }
    return this.head;
  }
}
