/** Offsets from the first up to the second. */
export type Span = readonly [from: number, to: number];

/** Where in a partition to look for messages that need a copy. One that begins a long wait puts itself there. */
export class LongWaits {
  private least = Infinity;
  private hasSeen = false;
  private from = Infinity;
  private to = 0;
  private onFirst: (() => void) | undefined = undefined;

  /** The shortest wait that is long. */
  get leastMs(): number {
    return this.least;
  }

  /** Whether any message has begun one. */
  get hasSeenAny(): boolean {
    return this.hasSeen;
  }

  get isEmpty(): boolean {
    return this.to === 0;
  }

  /** `onFirst` is called whenever it stops being empty. */
  watch(leastMs: number, onFirst: () => void): void {
    this.least = leastMs;
    this.onFirst = onFirst;
  }

  note(offset: number, waitMs: number): void {
    if (waitMs < this.least) return;
    this.hasSeen = true;
    this.add([offset, offset + 1]);
  }

  add([from, to]: Span): void {
    const wasEmpty = this.isEmpty;
    this.from = Math.min(this.from, from);
    this.to = Math.max(this.to, to);
    if (wasEmpty) this.onFirst?.();
  }

  /** All that has been added since the last call lies in this. */
  take(): Span {
    const span = [this.from, this.to] as const;
    this.from = Infinity;
    this.to = 0;
    return span;
  }
}
