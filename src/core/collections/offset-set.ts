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

/** The offsets from the first up to, but not including, the second. */
export type Run = readonly [from: number, to: number];

const MAX_CHUNK_EDGES = 256;
const MIN_CHUNK_EDGES = 64;
/** A set with more chunks than this gives back the room that its arrays have grown by. */
const FEW_CHUNKS = 16;

/**
 * A growing set of offsets that holds everything below its floor. It is kept as its **edges**, the sorted offsets at
 * which membership flips, so a run of any length costs the same as one offset. They lie in chunks, so that a change
 * costs as little among a million runs as among ten.
 */
export class OffsetSet {
  private low: number;
  private high: number;
  /** The start and the end of each run above the floor. No chunk is empty. */
  private readonly chunks: number[][] = [];
  private runs = 0;
  private members = 0;
  private lastChanged = 0;

  /** `edges` is the floor, then the start and end (exclusive) of each run above it. */
  constructor(
    edges: readonly number[],
    private readonly onEdge?: (offset: number, change: 1 | -1) => void,
  ) {
    this.low = edges[0] as number;
    this.high = this.low;
    onEdge?.(this.low, 1);
    for (let index = 1; index < edges.length; index += 2) this.add(edges[index] as number, edges[index + 1] as number);
  }

  get edges(): number[] {
    return this.firstEdges(Infinity);
  }

  /** The lowest offset that is not in the set. */
  get floor(): number {
    return this.low;
  }

  /** One past the highest offset in the set. */
  get ceiling(): number {
    return this.high;
  }

  /** How many runs, and how many offsets, it has above the floor. */
  get runCount(): number {
    return this.runs;
  }

  get countAboveFloor(): number {
    return this.members;
  }

  /** The edges of a set that is the same as this one for at least that many of them. */
  firstEdges(count: number): number[] {
    const edges = [this.low];
    for (const chunk of this.chunks) {
      if (edges.length >= count) break;
      edges.push(...chunk);
    }
    return edges;
  }

  has(offset: number): boolean {
    return this.nextMissing(offset) !== offset;
  }

  /** The lowest offset at or above `offset` that is not in the set. */
  nextMissing(offset: number): number {
    if (offset >= this.high) return offset;
    if (offset <= this.low) return this.low;
    const chunk = this.chunks[this.chunkAt(offset)] as number[];
    const index = upperBound(chunk, offset);
    return (index & 1) === 1 ? (chunk[index] as number) : offset;
  }

  /** Its parts from `from` up to `to`, in order. It must not change meanwhile. */
  *runsBetween(from: number, to: number): Generator<Run> {
    if (from >= to) return;
    if (from < this.low) yield [from, Math.min(to, this.low)];
    for (let at = this.chunkAt(from); at < this.chunks.length; at++) {
      const chunk = this.chunks[at] as number[];
      for (let index = upperBound(chunk, from) & ~1; index < chunk.length; index += 2) {
        if ((chunk[index] as number) >= to) return;
        yield [Math.max(from, chunk[index] as number), Math.min(to, chunk[index + 1] as number)];
      }
    }
  }

  /** How many offsets from `from` up to `to` are not in the set. */
  countMissing(from: number, to: number): number {
    if (from <= this.low && to >= this.high) return to - this.low - this.members;
    let count = Math.max(0, to - from);
    for (const [start, end] of this.runsBetween(from, to)) count -= end - start;
    return count;
  }

  /** The offset just past the first `count` that are missing from `from` on. */
  pastMissing(from: number, count: number): number {
    let end = from + count;
    for (const [start, stop] of this.runsBetween(from, Infinity)) {
      if (start >= end) break;
      end += stop - start;
    }
    return end;
  }

  /** Adds `end - 1` if it is the next above the highest, without a word to `onEdge`. */
  growTo(end: number): boolean {
    if (this.high !== end - 1) return false;
    const { chunks } = this;
    this.high = end;
    // This runs for every message, and V8 is slow to find that an empty array has no index -1.
    if (chunks.length === 0) this.low = end;
    else {
      const last = chunks[chunks.length - 1] as number[];
      last[last.length - 1] = end;
      this.members++;
    }
    return true;
  }

  /** Adds the offsets from `from` up to, but not including, `to`. */
  add(from: number, to: number): void {
    if (to <= this.low || to <= from) return;
    const { chunks, onEdge } = this;
    if (from >= this.high && chunks.length > 0 && onEdge === undefined && this.addOnTop(from, to)) return;
    const joinsFloor = from <= this.low;
    if (to > this.high) this.high = to;
    if (joinsFloor && (chunks.length === 0 || to < ((chunks[0] as number[])[0] as number))) {
      this.raiseFloor(to);
      return;
    }
    const at = this.chunkAt(from);
    const chunk = this.gather(at, to);
    // The runs that it touches are those from `first` up to `last`.
    const first = upperBound(chunk, from - 1) & ~1;
    const last = (upperBound(chunk, to, first) + 1) & ~1;
    const start = last > first ? Math.min(from, chunk[first] as number) : from;
    const end = last > first ? Math.max(to, chunk[last - 1] as number) : to;
    for (let index = first; index < last; index += 2) {
      this.runs--;
      this.members -= (chunk[index + 1] as number) - (chunk[index] as number);
      onEdge?.(chunk[index] as number, -1);
      onEdge?.(chunk[index + 1] as number, -1);
    }
    if (joinsFloor) {
      chunk.splice(0, last);
      this.raiseFloor(end);
    } else {
      this.runs++;
      this.members += end - start;
      onEdge?.(start, 1);
      onEdge?.(end, 1);
      if (last - first !== 2) chunk.splice(first, last - first, start, end);
      else {
        chunk[first] = start;
        chunk[first + 1] = end;
        if (chunk.length <= MAX_CHUNK_EDGES) return;
      }
    }
    this.balance(at);
  }

  /** The usual case while acks come in order above an open offset. False if the last chunk has no room. */
  private addOnTop(from: number, to: number): boolean {
    const last = this.chunks[this.chunks.length - 1] as number[];
    if (from === this.high) last[last.length - 1] = to;
    else if (last.length + 2 > MAX_CHUNK_EDGES || this.lastChanged !== this.chunks.length - 1) return false;
    else {
      last.push(from, to);
      this.runs++;
    }
    this.members += to - from;
    this.high = to;
    return true;
  }

  private raiseFloor(to: number): void {
    this.onEdge?.(this.low, -1);
    this.onEdge?.(to, 1);
    this.low = to;
  }

  /** The last chunk that starts at or below the offset, or else the first. */
  private chunkAt(offset: number): number {
    const { chunks } = this;
    let low = 0;
    for (let high = chunks.length - 1; low < high; ) {
      const middle = (low + high + 1) >>> 1;
      if (((chunks[middle] as number[])[0] as number) <= offset) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Makes one chunk of that at `at` and the later ones that start at or below `to`. */
  private gather(at: number, to: number): number[] {
    const { chunks } = this;
    if (chunks.length === 0) chunks.push([]);
    let end = at + 1;
    while (end < chunks.length && ((chunks[end] as number[])[0] as number) <= to) end++;
    if (end > at + 1) chunks.splice(at, end - at, chunks.slice(at, end).flat());
    return chunks[at] as number[];
  }

  private balance(at: number): void {
    const { chunks } = this;
    let chunk = chunks[at] as number[];
    if (chunks.length > FEW_CHUNKS && this.lastChanged !== at && this.lastChanged < chunks.length)
      chunks[this.lastChanged] = (chunks[this.lastChanged] as number[]).slice();
    this.lastChanged = at;
    if (chunk.length < MIN_CHUNK_EDGES && at + 1 < chunks.length) {
      chunk = chunk.concat(chunks[at + 1] as number[]);
      chunks.splice(at, 2, chunk);
    }
    if (chunk.length === 0) chunks.pop();
    else if (chunk.length > MAX_CHUNK_EDGES) {
      const half = (chunk.length >> 1) & ~1;
      chunks.splice(at, 1, chunk.slice(0, half), chunk.slice(half));
    }
  }
}
