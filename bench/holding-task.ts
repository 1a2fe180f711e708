/** What a worker that leaves messages open is told to do. Its queue has one partition. */
export interface HoldingTask {
  /** Sublet's URL. */
  readonly target: string;
  readonly queue: string;
  readonly concurrency: number;
  /** The messages in the topic. */
  readonly count: number;
  /** This many, picked at random with a fixed seed, are nacked for an hour. */
  readonly delayed?: number;
  /** This many of them are scheduled for later than the run lasts. */
  readonly scheduled?: number;
  /** Whether to note how late each scheduled message is. */
  readonly timesLateness?: boolean;
  readonly held?: HeldKey;
}

/** A key whose first message is held until the messages of all other keys are confirmed. */
export interface HeldKey {
  readonly key: string;
  /** The messages that have this key. */
  readonly count: number;
  /** The held message is then acked, and only what follows is timed. */
  readonly freed?: boolean;
}
