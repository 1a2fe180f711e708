/** Kafka's quotas, by what they hold back. */
export const QUOTAS = ["produce", "fetch", "request"] as const;

export type Quota = (typeof QUOTAS)[number];

/** Kafka names no quota in an answer, and its limit on request time can slow any kind of request. */
const SETTINGS: Readonly<Record<Quota, string>> = {
  produce: "producer_byte_rate or request_percentage",
  fetch: "consumer_byte_rate or request_percentage",
  request: "request_percentage or controller_mutation_rate",
};

/** A quota lets a burst through between two waits, so it still binds for this long after one. */
const BINDS_AFTER_MS = 3000;

export function describeQuota(quota: Quota): string {
  return `Kafka's ${quota} quota for this user (${SETTINGS[quota]})`;
}

/** How long Kafka has told this server to wait. Waits that overlap count once. */
export class Throttles {
  private readonly untilMs: Record<Quota, number> = { produce: -Infinity, fetch: -Infinity, request: -Infinity };
  private readonly sumsMs: Record<Quota, number> = { produce: 0, fetch: 0, request: 0 };

  constructor(private readonly nowMs: () => number) {}

  note(quota: Quota, waitMs: number): void {
    const nowMs = this.nowMs();
    this.sumsMs[quota] += Math.max(0, nowMs + waitMs - Math.max(nowMs, this.untilMs[quota]));
    this.untilMs[quota] = Math.max(this.untilMs[quota], nowMs + waitMs);
  }

  /** Since the start, up to now. */
  totalMs(quota: Quota): number {
    return this.sumsMs[quota] - Math.max(0, this.untilMs[quota] - this.nowMs());
  }

  binds(quota: Quota): boolean {
    return this.nowMs() < this.untilMs[quota] + BINDS_AFTER_MS;
  }
}
