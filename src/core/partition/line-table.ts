import { mix } from "./key-hash.js";
import type { KeyLine } from "./key-line.js";

const MIN_BUCKETS = 8;

/**
 * Lines by their key's hash. Most keys come and go within one lease, and a Map, which rebuilds itself as it fills with
 * deleted entries, made that a third of the cost of a message.
 */
export class LineTable {
  private buckets: (KeyLine | undefined)[] = new Array(MIN_BUCKETS).fill(undefined);
  private size = 0;

  constructor(private readonly seed: number) {}

  get(hash: number): KeyLine | undefined {
    let line = this.buckets[mix(hash, this.seed) & (this.buckets.length - 1)];
    while (line !== undefined && line.hash !== hash) line = line.nextInBucket;
    return line;
  }

  /** Its key must not be here. */
  add(line: KeyLine): void {
    line.mixed = mix(line.hash, this.seed);
    if (++this.size * 2 > this.buckets.length) this.resize(this.buckets.length * 2);
    this.link(line);
  }

  /** The line must be here. */
  delete(line: KeyLine): void {
    const index = line.mixed & (this.buckets.length - 1);
    let before = this.buckets[index] as KeyLine;
    if (before === line) this.buckets[index] = line.nextInBucket;
    else {
      while (before.nextInBucket !== line) before = before.nextInBucket as KeyLine;
      before.nextInBucket = line.nextInBucket;
    }
    line.nextInBucket = undefined;
    if (--this.size * 16 < this.buckets.length && this.buckets.length > MIN_BUCKETS)
      this.resize(this.buckets.length / 2);
  }

  /** Empties the table, and gives what was in it. */
  takeAll(): KeyLine[] {
    this.size = 0;
    return this.replaceBuckets(MIN_BUCKETS);
  }

  private link(line: KeyLine): void {
    const index = line.mixed & (this.buckets.length - 1);
    line.nextInBucket = this.buckets[index];
    this.buckets[index] = line;
  }

  private resize(count: number): void {
    for (const line of this.replaceBuckets(count)) this.link(line);
  }

  private replaceBuckets(count: number): KeyLine[] {
    const lines: KeyLine[] = [];
    for (const first of this.buckets)
      for (let line = first; line !== undefined; line = line.nextInBucket) lines.push(line);
    this.buckets = new Array(count).fill(undefined);
    return lines;
  }
}
