import type { Policy } from "../core/policy.js";
import { type Limits, PermitPool, type PermitReport } from "../core/scheduling/permit-pool.js";
import type { Share } from "../core/scheduling/share.js";

const SELF = "";

/** Lends an owner the permits of its last share, for as long as it cannot reach the keeper. */
export class OwnShare {
  private readonly pool: PermitPool;
  private received = 0;

  private constructor(share: Limits, nowMs: number) {
    this.pool = new PermitPool(share);
    this.pool.spendBurst(nowMs);
  }

  /**
   * Undefined if the share allows nothing. A keeper that `wentSilent` may have lent the free places before it noticed,
   * so those are left alone.
   */
  static of(share: Share, wentSilent: boolean, policy: Policy, nowMs: number): OwnShare | undefined {
    const { rateLimit } = share;
    const maxInFlight = wentSilent ? share.held : share.maxInFlight;
    // To a pool, 0 would mean no limit.
    const isEmpty = (policy.rateLimit > 0 && rateLimit <= 0) || (policy.maxInFlight > 0 && maxInFlight <= 0);
    return isEmpty ? undefined : new OwnShare({ rateLimit, maxInFlight }, nowMs);
  }

  lend(report: Omit<PermitReport, "received">, nowMs: number): { readonly count: number; readonly nextMs: number } {
    const { pool } = this;
    pool.report(SELF, { ...report, received: this.received });
    const count = pool.lend(nowMs).get(SELF) ?? 0;
    this.received += count;
    return { count, nextMs: pool.nextMs(nowMs) };
  }
}
