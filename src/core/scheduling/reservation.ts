import { TokenBucket } from "../collections/token-bucket.js";

/** The longest that a stream is kept unfilled at once. */
export const MAX_RESERVATION_MS = 2000;
/** And the share of its time for which it is, in the long run. */
const RESERVED_SHARE = 1 / 10;

export type Purpose =
  /** Until a last attempt can go to it. */
  | { readonly kind: "last-attempt" }
  /** Until a message of this size fits it. */
  | { readonly kind: "large"; readonly bytes: number }
  /** While a last attempt runs on it. */
  | { readonly kind: "alone" };

/** Keeps one stream from being refilled. All purposes draw on one allowance of time, so none can stall it. */
export class Reservation {
  private readonly allowance = new TokenBucket(MAX_RESERVATION_MS, RESERVED_SHARE);
  private current: Purpose | undefined = undefined;
  private endsAtMs = Infinity;

  get purpose(): Purpose | undefined {
    return this.current;
  }

  /** Infinity while there is none. */
  get untilMs(): number {
    return this.endsAtMs;
  }

  /** When it will have this much of its allowance. */
  availableAtMs(ms: number, nowMs: number): number {
    return nowMs + Math.max(0, Math.ceil((ms - this.allowance.available(nowMs)) / RESERVED_SHARE));
  }

  /** It replaces any other, and lasts for all of the allowance unless it is ended. */
  start(purpose: Purpose, nowMs: number): void {
    this.end(nowMs);
    const ms = this.allowance.available(nowMs);
    this.allowance.add(-ms);
    this.current = purpose;
    this.endsAtMs = nowMs + ms;
  }

  end(nowMs: number): void {
    if (this.current === undefined) return;
    this.allowance.available(nowMs);
    this.allowance.add(Math.max(0, this.endsAtMs - nowMs));
    this.current = undefined;
    this.endsAtMs = Infinity;
  }
}
