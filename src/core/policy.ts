import type { Message } from "./message.js";

/** From the loosest to the strictest. Stored formats use these positions. */
export const ORDERINGS = ["none", "key", "partition"] as const;

export type Ordering = (typeof ORDERINGS)[number];

export interface Backoff {
  readonly initialMs: number;
  readonly maxMs: number;
  readonly multiplier: number;
}

/** Whether a message is wanted, or why that cannot be decided. */
export type Filter = (message: Message, topic: string) => boolean | { readonly error: string };

export interface Policy {
  readonly ordering: Ordering;
  /** From a message's timestamp to its first lease, at least. */
  readonly delayMs: number;
  readonly leaseMs: number;
  readonly maxLeaseMs: number;
  /** 0 retries for ever. */
  readonly maxAttempts: number;
  readonly backoff: Backoff;
  readonly outageBrake: boolean;
  /** Leases a second. 0 for no limit. */
  readonly rateLimit: number;
  /** 0 for no limit. */
  readonly maxInFlight: number;
  readonly filter?: Filter | undefined;
}

export const MIN_LEASE_MS = 100;
export const MAX_DELAY_MS = 30 * 24 * 3_600_000;

/** A number from 0 up to, but not including, 1. */
export type Random = () => number;

const JITTER = 0.2;

/** The wait after the given failure, counted from 1: within 20% of the curve, and never over its maximum. */
export function backoffMs({ initialMs, maxMs, multiplier }: Backoff, failures: number, random: Random): number {
  if (initialMs === 0) return 0;
  const centre = Math.min(maxMs, initialMs * multiplier ** (failures - 1));
  const low = centre * (1 - JITTER);
  return Math.round(low + (Math.min(maxMs, centre * (1 + JITTER)) - low) * random());
}
