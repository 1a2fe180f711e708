const BEAT_MS = 500;

/**
 * Measures how long a peer has said nothing, in beats of a timer. A clock would also count the time for which this
 * process was blocked or frozen, and so could not listen.
 */
export class Silence {
  private beats = 0;
  private readonly timer: NodeJS.Timeout;

  /** `look` is called at each beat. */
  constructor(look: () => void) {
    this.timer = setInterval(() => {
      this.beats++;
      look();
    }, BEAT_MS).unref();
  }

  /** At least this long. The first beat may have come at once. */
  get lastedMs(): number {
    return Math.max(0, this.beats - 1) * BEAT_MS;
  }

  break(): void {
    this.beats = 0;
  }

  stop(): void {
    clearInterval(this.timer);
  }
}
