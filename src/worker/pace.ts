/** What the server allows itself. */
const BURST_MS = 125;
/** A little over the limit, so that a heap of leases shrinks while more arrive. */
const CATCH_UP = 1.05;

/**
 * Spaces starts by the queue's `rateLimit`. The server spaces leases, but they reach a worker in a heap after its
 * network or its process has stood still.
 */
export class Pace {
  private intervalMs = 0;
  /** When the starts so far will have been paid for. */
  private paidAtMs = 0;
  private timer: NodeJS.Timeout | undefined = undefined;

  /** `next` is called when a start that was refused is allowed. */
  constructor(private readonly next: () => void) {}

  /** 0 for no limit. */
  setRate(perSecond: number): void {
    const intervalMs = perSecond > 0 ? 1000 / (perSecond * CATCH_UP) : 0;
    if (intervalMs === this.intervalMs) return;
    this.paidAtMs = Math.min(this.paidAtMs, performance.now() + intervalMs);
    this.intervalMs = intervalMs;
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  /** Counts a start, if one is allowed now. */
  take(): boolean {
    if (this.intervalMs === 0) return true;
    const nowMs = performance.now();
    const waitMs = this.paidAtMs - BURST_MS - nowMs;
    if (waitMs <= 0) {
      this.paidAtMs = Math.max(this.paidAtMs, nowMs) + this.intervalMs;
      return true;
    }
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.next();
    }, waitMs).unref();
    return false;
  }
}
