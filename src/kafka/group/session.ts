const MAX_HEARTBEAT_INTERVAL_MS = 500;
const MIN_REBALANCE_TIMEOUT_MS = 30_000;
/** The part of a session for which a heartbeat is trusted. The rest allows for clocks that differ. */
const TRUSTED_SHARE = 0.9;

/** For how long a member can be sure that Kafka has given its partitions to no other. */
export class Session {
  readonly rebalanceMs: number;
  readonly heartbeatMs: number;
  private liveUntilMs = -Infinity;
  /** When Kafka last had no rebalance under way. */
  private stableAtMs = -Infinity;

  constructor(readonly timeoutMs: number) {
    this.rebalanceMs = Math.max(MIN_REBALANCE_TIMEOUT_MS, timeoutMs * 2);
    this.heartbeatMs = Math.min(MAX_HEARTBEAT_INTERVAL_MS, timeoutMs / 5);
  }

  get isLive(): boolean {
    return performance.now() < this.liveUntilMs;
  }

  /** Whether a rebalance can have timed out, and ended without this member. */
  get mayHaveMissedRound(): boolean {
    return performance.now() >= this.roundEndsMs;
  }

  /** Kafka has answered a request that was sent then. */
  renew(sentAtMs: number, isStable: boolean): void {
    if (isStable) this.stableAtMs = sentAtMs;
    this.liveUntilMs = Math.max(
      this.liveUntilMs,
      Math.min(sentAtMs + this.timeoutMs * TRUSTED_SHARE, this.roundEndsMs),
    );
  }

  end(): void {
    this.liveUntilMs = -Infinity;
  }

  private get roundEndsMs(): number {
    return this.stableAtMs + this.rebalanceMs * TRUSTED_SHARE;
  }
}
