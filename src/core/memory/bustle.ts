const WINDOW_MS = 250;

/**
 * Whether a queue is busy enough for runs. A quiet one keeps its next messages open, where operators can see them and
 * act on them. In a busy one they would be gone before anyone looked.
 */
export class Bustle {
  private count = 0;
  private windowEndsMs = -Infinity;
  private busyUntilMs = -Infinity;

  get untilMs(): number {
    return this.busyUntilMs;
  }

  end(): void {
    this.count = 0;
    this.busyUntilMs = -Infinity;
  }

  /** It is busy for a while once it has given `enough` leases within one window. */
  note(leases: number, enough: number, nowMs: number): void {
    if (nowMs >= this.windowEndsMs) {
      this.count = 0;
      this.windowEndsMs = nowMs + WINDOW_MS;
    }
    this.count += leases;
    if (this.count >= enough) this.busyUntilMs = this.windowEndsMs + WINDOW_MS;
  }
}
