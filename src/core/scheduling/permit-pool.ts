import { TokenBucket } from "../collections/token-bucket.js";
import type { Policy } from "../policy.js";

/** The burst that a rate limit allows, as time. It absorbs timers that fire late. */
const BURST_MS = 25;

/** However low the rate, a new pool lends its first permit this soon. */
const MAX_FIRST_WAIT_MS = 5000;

export type Limits = Pick<Policy, "rateLimit" | "maxInFlight">;

export type Limit = "rate" | "in-flight";

/** What one owner of partitions tells the pool. A permit is the right to give one lease. */
export interface PermitReport {
  /** Its live leases, and its permits that are not used yet. */
  readonly holding: number;
  /** How many more it could use now. */
  readonly wanted: number;
  /** All the permits that had reached it when it wrote this. */
  readonly received: number;
}

/** Keeps `rateLimit` and `maxInFlight` for a whole queue, by lending permits to the replicas that own its partitions. */
export class PermitPool {
  /** The one served longest ago first. */
  private readonly borrowers = new Map<string, { report: PermitReport; sent: number }>();
  private rate: TokenBucket | undefined;
  private bound: Limit | undefined;
  private rateLimit = 0;
  private maxInFlight = 0;
  private free = 0;

  constructor(limits: Limits) {
    this.setLimits(limits);
  }

  /** What a borrower holds, with the permits that are on their way to it. */
  takenBy(borrower: string): number {
    const state = this.borrowers.get(borrower);
    return state === undefined ? 0 : state.report.holding + state.sent - state.report.received;
  }

  setLimits({ rateLimit, maxInFlight }: Limits): void {
    const perMs = rateLimit / 1000;
    if (rateLimit !== this.rateLimit) this.rate = perMs > 0 ? new TokenBucket(1 + perMs * BURST_MS, perMs) : undefined;
    this.rateLimit = rateLimit;
    this.maxInFlight = maxInFlight;
  }

  /** From now on it lends only this much of its rate, which must be above 0. */
  limitRate(perSecond: number, nowMs: number): void {
    this.rate?.setRate(perSecond / 1000, nowMs);
  }

  /** For a pool that follows another, here or elsewhere, which may just have lent its burst. */
  spendBurst(nowMs: number): void {
    this.rate?.add(-Math.min(this.rate.available(nowMs), (this.rateLimit * MAX_FIRST_WAIT_MS) / 1000));
  }

  /** The limit that was used up at the last `lend`. */
  get binding(): Limit | undefined {
    return this.bound;
  }

  /** The places that the last `lend` left. */
  get freePlaces(): number {
    return this.free;
  }

  report(borrower: string, report: PermitReport): void {
    this.borrowers.set(borrower, { report, sent: Math.max(report.received, this.borrowers.get(borrower)?.sent ?? 0) });
  }

  /** Its link has closed. It still holds all that it may have been lent, and counts from nothing on its next link. */
  cutOff(borrower: string): void {
    if (!this.borrowers.has(borrower)) return;
    const holding = this.takenBy(borrower);
    this.borrowers.set(borrower, { report: { holding, wanted: 0, received: 0 }, sent: 0 });
  }

  forget(borrower: string): void {
    this.borrowers.delete(borrower);
  }

  /** Shares out the permits that are free. `kept` has the places of borrowers that may be using them unseen. */
  lend(nowMs: number, kept?: ReadonlyMap<string, number>): Map<string, number> {
    const states = [...this.borrowers].map(([id, state]) => {
      const onTheWay = state.sent - state.report.received;
      return {
        id,
        state,
        taken: Math.max(this.takenBy(id), kept?.get(id) ?? 0),
        wanted: state.report.wanted - onTheWay,
      };
    });
    const { maxInFlight } = this;
    let places = maxInFlight === 0 ? Infinity : maxInFlight - states.reduce((sum, { taken }) => sum + taken, 0);
    let tokens = this.rate?.available(nowMs) ?? Infinity;
    const lent = new Map<string, number>();
    const wanting = states.filter(({ wanted }) => wanted > 0);
    let short = false;
    wanting.forEach(({ id, state, wanted }, index) => {
      const count = Math.min(wanted, Math.ceil(Math.min(places, tokens) / (wanting.length - index)));
      short ||= count < wanted;
      if (count <= 0) return;
      places -= count;
      tokens -= count;
      state.sent += count;
      this.rate?.add(-count);
      lent.set(id, count);
      this.borrowers.delete(id);
      this.borrowers.set(id, state);
    });
    this.free = Math.max(0, places);
    this.bound = places <= 0 ? "in-flight" : short ? "rate" : undefined;
    return lent;
  }

  /** When `lend` should be called again if nothing is reported. Infinity for never. */
  nextMs(nowMs: number): number {
    return this.bound === "rate" ? nowMs + (this.rate?.msUntilNext(nowMs) ?? 0) : Infinity;
  }
}
