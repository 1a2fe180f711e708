import type { Policy } from "../core/policy.js";
import { PermitPool, type PermitReport, type Share } from "../core/scheduling/permit-pool.js";

const SELF = "";

/** Lends an owner the permits of its last share, for as long as it cannot reach the keeper. */
export class OwnShare {
  private readonly pool: PermitPool;
  private received = 0;

  private constructor(share: Share, nowMs: number) {
    this.pool = new PermitPool(share);
    this.pool.spendBurst(nowMs);
  }

  /** Undefined if the share allows nothing. To a pool, 0 would mean no limit. */
  static of(share: Share | undefined, { rateLimit, maxInFlight }: Policy, nowMs: number): OwnShare | undefined {
    const isEmpty =
      share === undefined || (rateLimit > 0 && share.rateLimit <= 0) || (maxInFlight > 0 && share.maxInFlight <= 0);
    return isEmpty ? undefined : new OwnShare(share, nowMs);
  }

  lend(report: Omit<PermitReport, "received">, nowMs: number): { readonly count: number; readonly nextMs: number } {
    const { pool } = this;
    pool.report(SELF, { ...report, received: this.received });
    const count = pool.lend(nowMs).get(SELF) ?? 0;
    this.received += count;
    return { count, nextMs: pool.nextMs(nowMs) };
  }
}
