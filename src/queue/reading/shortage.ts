/** A shorter wait for room is an ordinary turn among queues. */
const LONG_MS = 1000;

/**
 * Tells when a queue stands still because a read that it needs finds no room, whether to start or for its result.
 * `leases` is how many the queue has given. While that grows, the partition only waits its turn.
 */
export class Shortage {
  /** Whether anything waits for the read now. A shortage outlasts the moment between a worker's calls. */
  isNeeded = false;
  private sinceMs = Infinity;
  private lastMs = -Infinity;
  private leases = 0;

  note(leases: number, nowMs: number): void {
    if (!this.goesOn(leases, nowMs)) this.sinceMs = nowMs;
    this.lastMs = nowMs;
    this.leases = leases;
  }

  end(): void {
    this.lastMs = -Infinity;
  }

  isLong(leases: number, nowMs: number): boolean {
    return this.isNeeded && this.goesOn(leases, nowMs) && nowMs >= this.sinceMs + LONG_MS;
  }

  /** A read that was let go long ago waits for Kafka, not for room. */
  private goesOn(leases: number, nowMs: number): boolean {
    return leases === this.leases && nowMs < this.lastMs + LONG_MS;
  }
}
