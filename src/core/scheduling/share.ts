import type { Limits } from "./permit-pool.js";

/** What an owner may use by itself while it cannot reach the keeper. A part means nothing for a limit that is not set. */
export interface Share extends Limits {
  /** The part of its `maxInFlight` that it has already. The rest is free, and may yet be lent to others. */
  readonly held: number;
  /** The queue's limits when the share was made. */
  readonly of: Limits;
}

/** It stays as it is under limits that have risen, and falls with them. Undefined if a limit is new. */
export function shareUnder(share: Share | undefined, limits: Limits): Share | undefined {
  if (share === undefined) return undefined;
  const [rate, places] = (["rateLimit", "maxInFlight"] as const).map((key) =>
    limits[key] === 0 ? 0 : share.of[key] === 0 ? undefined : Math.min(1, limits[key] / share.of[key]),
  );
  if (rate === undefined || places === undefined) return undefined;
  return {
    rateLimit: share.rateLimit * rate,
    maxInFlight: Math.floor(share.maxInFlight * places),
    held: Math.floor(share.held * places),
    of: { rateLimit: limits.rateLimit, maxInFlight: limits.maxInFlight },
  };
}
