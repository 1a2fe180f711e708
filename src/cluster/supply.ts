import type { Offer } from "../core/scheduling/other-owner.js";
import type { LocalQueue } from "../queue/index.js";
import type { Supply } from "./links/link.js";

// What an owner could give, as it travels between replicas of any release.

export function toSupply(
  { ready, candidates }: ReturnType<LocalQueue["offer"]>,
  workers: number,
  nowMs: number,
): Supply {
  const counts = new Map(candidates.map(({ risk, count }) => [risk, count]));
  return {
    ready: ready + (counts.get("none") ?? 0) + (counts.get("suspect") ?? 0),
    isolated: counts.get("last-attempt") ?? 0,
    workers,
    takesSpans: true,
    plain: ready,
    setAside: candidates.map(({ bytes, risk, count, sinceMs }) => ({
      bytes,
      risk,
      count,
      waitedMs: Math.floor(nowMs - sinceMs),
    })),
  };
}

/** `neededBytes` is from a release that sets nothing aside: its next message has that size, and did not fit. */
export function toOffer(
  { ready, isolated, workers, plain, setAside }: Supply,
  neededBytes: number,
  nowMs: number,
): Offer {
  const hasWorkers = workers > 0;
  if (plain !== undefined && setAside !== undefined) {
    const candidates = setAside.map(({ waitedMs, ...rest }) => ({ ...rest, sinceMs: nowMs - waitedMs }));
    return { ready: plain, candidates, hasWorkers };
  }
  const candidates = [
    { risk: "last-attempt", count: isolated, bytes: 0, sinceMs: nowMs, needsEmpty: true },
    { risk: "none", count: neededBytes > 0 ? ready : 0, bytes: neededBytes, sinceMs: -Infinity },
  ] as const;
  return {
    ready: neededBytes > 0 ? 0 : ready,
    candidates: candidates.filter(({ count }) => count > 0),
    hasWorkers,
    holdsPermits: true,
  };
}
