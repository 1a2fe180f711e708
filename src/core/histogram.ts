/** Counts observations in fixed buckets. It is cheap enough to call for every message. */
export class Histogram {
  /** One for each bound, then one for all that is above them. Not cumulative. */
  readonly counts: Float64Array;
  sum = 0;

  constructor(readonly bounds: readonly number[]) {
    this.counts = new Float64Array(bounds.length + 1);
  }

  observe(value: number): void {
    const { bounds } = this;
    let index = 0;
    while (index < bounds.length && value > (bounds[index] as number)) index++;
    (this.counts[index] as number)++;
    this.sum += value;
  }
}

const MILLISECONDS = [5, 25, 100, 250, 1000, 2500, 10_000, 30_000, 120_000, 600_000, 3_600_000, 21_600_000];

/** How long each stage of a queue takes, in milliseconds, and how many attempts a success takes. */
export class Timings {
  /** From a message's timestamp to its being read. */
  readonly inKafka = new Histogram(MILLISECONDS);
  /** From being read to its first lease. */
  readonly inBuffer = new Histogram(MILLISECONDS);
  /** From a lease to its ack or nack. */
  readonly atWorker = new Histogram(MILLISECONDS);
  readonly commit = new Histogram(MILLISECONDS);
  readonly attempts = new Histogram([1, 2, 3, 5, 10, 20]);
}
