export const MIN_TICK_MS = 10;
const MAX_TICK_MS = 250;
/** A tick that is this far overdue shows that the event loop was blocked. */
const LATE_MS = 50;

/** A worker's one timer, and what its lateness says of the event loop. */
export class Ticker {
  private timer: NodeJS.Timeout | undefined;
  private tickMs = Infinity;
  private tickedAtMs = performance.now();
  /** How long the last tick took to come, if it was late. */
  private lastBlockMs = 0;
  /** The latest of those, or a longer one that was not long before. */
  private block = { ms: 0, untilMs: 0 };

  constructor(private readonly tick: (nowMs: number) => void) {}

  /** It only ever gets quicker. */
  tickWithin(wantedMs: number): void {
    const tickMs = Math.max(MIN_TICK_MS, Math.min(MAX_TICK_MS, wantedMs));
    if (tickMs >= this.tickMs) return;
    this.tickMs = tickMs;
    clearInterval(this.timer);
    this.timer = setInterval(() => {
      const nowMs = performance.now();
      this.lastBlockMs = this.overdueMs(nowMs);
      this.tickedAtMs = nowMs;
      if (this.lastBlockMs > this.recentBlockMs(nowMs)) this.block = { ms: this.lastBlockMs, untilMs: nowMs };
      this.tick(nowMs);
    }, tickMs);
  }

  /** The time since the last tick if the next is overdue, and otherwise 0. */
  overdueMs(nowMs: number): number {
    const sinceMs = nowMs - this.tickedAtMs;
    return sinceMs > this.tickMs + LATE_MS ? sinceMs : 0;
  }

  /** For how long what the server has sent may have lain unread. Timers run before sockets are read. */
  unreadMs(nowMs: number): number {
    return Math.max(this.lastBlockMs, this.overdueMs(nowMs));
  }

  /** A block is remembered for as long as it lasted, and a second more. */
  recentBlockMs(nowMs: number): number {
    const { ms, untilMs } = this.block;
    return Math.max(nowMs - untilMs <= ms + 1000 ? ms : 0, this.overdueMs(nowMs));
  }

  stop(): void {
    this.tickMs = 0;
    clearInterval(this.timer);
  }
}
