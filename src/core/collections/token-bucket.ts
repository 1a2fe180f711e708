/** Starts full, and refills evenly up to its capacity. */
export class TokenBucket {
  private tokens: number;
  private filledAtMs: number | undefined;

  constructor(
    private readonly capacity: number,
    private perMs: number,
  ) {
    this.tokens = capacity;
  }

  /** Whole tokens at hand. */
  available(nowMs: number): number {
    this.add((nowMs - (this.filledAtMs ?? nowMs)) * this.perMs);
    this.filledAtMs = nowMs;
    return Math.floor(this.tokens);
  }

  /** It keeps the tokens that it has. */
  setRate(perMs: number, nowMs: number): void {
    this.available(nowMs);
    this.perMs = perMs;
  }

  /** A negative count spends. */
  add(count: number): void {
    this.tokens = Math.min(this.capacity, this.tokens + count);
  }

  msUntilNext(nowMs: number): number {
    return this.available(nowMs) > 0 ? 0 : Math.ceil((1 - this.tokens) / this.perMs);
  }
}
