/** How many of the sorted `values`, from index `from` on, are at most `limit`, plus `from`. */
export function upperBound(values: readonly number[], limit: number, from = 0): number {
  let low = from;
  let high = values.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((values[middle] as number) <= limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * A growing set of offsets that holds everything below its floor. It is kept as the sorted
 * offsets at which membership flips, so a run of any length costs the same as one offset.
 */
export class OffsetSet {
  private readonly flips: number[];
  private readonly onEdge: ((offset: number, change: 1 | -1) => void) | undefined;

  /** `edges` is the floor, then the start and end (exclusive) of each run above it. */
  constructor(edges: readonly number[], onEdge?: (offset: number, change: 1 | -1) => void) {
    this.flips = [...edges];
    this.onEdge = onEdge;
    for (const edge of edges) onEdge?.(edge, 1);
  }

  get edges(): readonly number[] {
    return this.flips;
  }

  /** The lowest offset that is not in the set. */
  get floor(): number {
    return this.flips[0] as number;
  }

  /** One past the highest offset in the set. */
  get ceiling(): number {
    return this.flips[this.flips.length - 1] as number;
  }

  has(offset: number): boolean {
    return offset < this.ceiling && (upperBound(this.flips, offset) & 1) === 0;
  }

  /** The lowest offset at or above `offset` that is not in the set. */
  nextMissing(offset: number): number {
    const index = upperBound(this.flips, offset);
    return (index & 1) === 0 ? (this.flips[index] as number) : offset;
  }

  /** How many offsets from `from` up to `to` are not in the set. */
  countMissing(from: number, to: number): number {
    let count = 0;
    for (let index = 0; index < this.flips.length; index += 2) {
      const start = Math.max(from, this.flips[index] as number);
      count += Math.max(0, Math.min(to, this.flips[index + 1] ?? to) - start);
    }
    return count;
  }

  /** Adds `end - 1` if it is the next above the highest, without a word to `onEdge`. */
  growTo(end: number): boolean {
    const grows = this.ceiling === end - 1;
    if (grows) this.flips[this.flips.length - 1] = end;
    return grows;
  }

  /** Adds the offsets from `from` up to, but not including, `to`. */
  add(from: number, to: number): void {
    const { flips, onEdge } = this;
    const first = upperBound(flips, from - 1);
    const last = upperBound(flips, to, first);
    const opens = (first & 1) === 1;
    const closes = (last & 1) === 1;
    if (onEdge !== undefined) {
      if (opens) onEdge(from, 1);
      if (closes) onEdge(to, 1);
      for (let index = first; index < last; index++) onEdge(flips[index] as number, -1);
    }
    if (opens && closes) flips.splice(first, last - first, from, to);
    else if (!opens && !closes) flips.splice(first, last - first);
    else if (last - first === 1) flips[first] = opens ? from : to;
    else flips.splice(first, last - first, opens ? from : to);
  }
}
