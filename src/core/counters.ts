import { Histogram } from "./collections/histogram.js";

export interface Outcomes {
  acked: number;
  nacked: number;
  expired: number;
  deadLettered: number;
  filtered: number;
  missed: number;
  skipped: number;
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

/** What one queue counts for its operators. No decision depends on it. */
export class Counters {
  readonly outcomes: Outcomes = {
    acked: 0,
    nacked: 0,
    expired: 0,
    deadLettered: 0,
    filtered: 0,
    missed: 0,
    skipped: 0,
  };
  readonly timings = new Timings();
  rebalances = 0;
  /** Partitions that were taken with their state records gone or damaged. */
  statesLost = 0;
}
