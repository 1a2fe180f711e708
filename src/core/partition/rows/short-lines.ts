import { mix } from "../key-hash.js";
import type { Rows } from "./rows.js";

const LOW = 2 ** 32;
const TAG_BITS = 21;
const MEAN_BUCKET = 32;
const NONE: readonly number[] = [];

/**
 * Finds rows by their key's hash, for lines that are too short to be worth an object. Each costs one number: 21 bits
 * that depend on the hash, and the low 32 bits of the offset. The row itself has the rest.
 */
export class ShortLines {
  private buckets: (readonly number[])[] = [NONE];
  private count = 0;

  constructor(
    private readonly rows: Rows,
    private readonly floor: () => number,
    private readonly seed: number,
  ) {}

  /** Whether the offset can be told from its low bits. */
  mayHold(offset: number): boolean {
    return offset - this.floor() < LOW;
  }

  /** The offsets must have rows for as long as they are here. */
  add(keyHash: number, offsets: readonly number[]): void {
    const tag = this.tagOf(keyHash);
    const at = tag % this.buckets.length;
    // Unlike a push, this leaves no room to grow.
    this.buckets[at] = this.bucket(tag).concat(offsets.map((offset) => tag * LOW + (offset % LOW)));
    this.count += offsets.length;
    if (this.count > this.buckets.length * MEAN_BUCKET * 2 && this.buckets.length < 2 ** TAG_BITS)
      this.resize(this.buckets.length * 2);
  }

  /** 0 if the key has none. Otherwise how many it has, or a few more. */
  countOf(keyHash: number): number {
    const tag = this.tagOf(keyHash);
    let count = 0;
    let isFound = false;
    for (const packed of this.bucket(tag)) {
      if (Math.floor(packed / LOW) !== tag) continue;
      count++;
      isFound ||= this.rows.keyHashOf(this.offsetOf(packed)) === keyHash;
    }
    return isFound ? count : 0;
  }

  /** A key's first offset, if it has any. */
  headOf(keyHash: number): number | undefined {
    const tag = this.tagOf(keyHash);
    const head = this.bucket(tag).find(
      (packed) => Math.floor(packed / LOW) === tag && this.rows.keyHashOf(this.offsetOf(packed)) === keyHash,
    );
    return head === undefined ? undefined : this.offsetOf(head);
  }

  /** Removes a key's offsets, and gives them in the order in which they came. */
  take(keyHash: number): readonly number[] {
    if (this.count === 0 || this.countOf(keyHash) === 0) return NONE;
    const tag = this.tagOf(keyHash);
    const [taken, kept]: [number[], number[]] = [[], []];
    for (const packed of this.bucket(tag)) {
      if (Math.floor(packed / LOW) === tag && this.rows.keyHashOf(this.offsetOf(packed)) === keyHash)
        taken.push(this.offsetOf(packed));
      else kept.push(packed);
    }
    this.buckets[tag % this.buckets.length] = kept.slice();
    this.count -= taken.length;
    if (this.count * 2 < this.buckets.length * MEAN_BUCKET && this.buckets.length > 1)
      this.resize(this.buckets.length / 2);
    return taken;
  }

  clear(): void {
    this.buckets = [NONE];
    this.count = 0;
  }

  private tagOf(keyHash: number): number {
    return mix(keyHash, this.seed) >>> (32 - TAG_BITS);
  }

  private bucket(tag: number): readonly number[] {
    return this.buckets[tag % this.buckets.length] as readonly number[];
  }

  private offsetOf(packed: number): number {
    const floor = this.floor();
    return floor + (((packed % LOW) - (floor % LOW) + LOW) % LOW);
  }

  private resize(length: number): void {
    const buckets = Array.from({ length }, (): number[] => []);
    for (const bucket of this.buckets)
      for (const packed of bucket) buckets[Math.floor(packed / LOW) % length]?.push(packed);
    this.buckets = buckets.map((bucket) => bucket.slice());
  }
}
