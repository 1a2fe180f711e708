/** Counts observations in fixed buckets. It is cheap enough to call for every message. */
export class Histogram {
  /** One for each bound, then one for all that is above them. Not cumulative. */
  readonly counts: Float64Array;
  sum = 0;

  constructor(readonly bounds: readonly number[]) {
    this.counts = new Float64Array(bounds.length + 1);
  }

  observe(value: number, times = 1): void {
    const { bounds } = this;
    let index = 0;
    while (index < bounds.length && value > (bounds[index] as number)) index++;
    (this.counts[index] as number) += times;
    this.sum += value * times;
  }
}
