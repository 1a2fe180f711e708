/** The open offsets of one key, lowest first. Only the head may be leased, and only while the key is free. */
export class KeyLine {
  private offsets: number[] | undefined;
  private first = 0;
  /** Live leases on the key. Other than the head's, they are from before a Seek or a change of `ordering`. */
  leases = 0;
  /** Kept by `KeyOrder`: the number of its last move among those of all lines, and how far apart its moves are. 0 for unknown. */
  lastMove = 0;
  movesApart = 0;
  /** Kept by `LineTable`. */
  mixed = 0;
  nextInBucket: KeyLine | undefined = undefined;

  constructor(
    readonly hash: number,
    /** Only for operators. It is not known if the line was made from rows. */
    readonly key: string | undefined,
    offsets: readonly number[],
  ) {
    this.offsets = offsets.length === 0 ? undefined : offsets.slice();
  }

  get head(): number | undefined {
    return this.offsets?.[this.first];
  }

  get length(): number {
    return (this.offsets?.length ?? 0) - this.first;
  }

  /** The head is at 0. */
  at(place: number): number | undefined {
    return this.offsets?.[this.first + place];
  }

  isFreeFor(offset: number): boolean {
    return this.leases === 0 && this.head === offset;
  }

  push(offset: number): void {
    // Most lines never get a second message, and a push makes room for 16 more.
    if (this.offsets === undefined) this.offsets = [offset];
    else this.offsets.push(offset);
  }

  /** Drops the head and gives the next. */
  shift(): number | undefined {
    const offsets = this.offsets as number[];
    if (++this.first >= 16 && this.first * 4 >= offsets.length) {
      this.offsets = offsets.slice(this.first);
      this.first = 0;
    }
    return this.head;
  }
}
