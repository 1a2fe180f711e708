import type { LeaseRef, LeaseScope } from "../core/lease/lease-id.js";
import { endEarlierLease } from "../core/partition/intervention.js";
import { partitionName } from "../core/partition-id.js";
import type { Nack, Refusal } from "../core/scheduling/settler.js";
import type { Holding } from "./ownership/owned-partition.js";
import type { QueueParts } from "./queue-parts.js";

export const MAX_COMMIT_WAIT_MS = 10_000;

export type Settlement =
  | { readonly verb: "ack"; readonly waitForCommit: boolean }
  | { readonly verb: "nack"; readonly nack: Nack }
  /** Default: the queue's lease. */
  | { readonly verb: "extend"; readonly durationMs?: number | undefined };

/** Undefined for success. */
export type Verdict = Refusal | "not-owner" | "not-committed" | undefined;

/** Applies one settlement to leases of one queue. It takes effect at once; only `waitForCommit` gives a promise. */
export function settle(
  parts: QueueParts,
  refs: readonly LeaseRef[],
  settlement: Settlement,
): Verdict[] | Promise<Verdict[]> {
  const { context, ownership, settler } = parts;
  const nowMs = context.clock.nowMs();
  const byScope = new Map<LeaseScope, Holding | undefined>();
  let holding: Holding | undefined;
  const verdicts = refs.map((ref, index): Verdict => {
    if (index === 0 || ref.scope !== refs[index - 1]?.scope) holding = byScope.get(ref.scope);
    if (holding === undefined) {
      holding = ownership.holdings.get(partitionName(ref.scope));
      byScope.set(ref.scope, holding);
    }
    if (holding === undefined || holding.phase === "leaving") return "not-owner";
    const { ledger } = holding;
    // A later term means that another server has had the partition, and this one has yet to find out.
    if (ref.scope.epoch === ledger.lineage.epoch && ref.scope.term > ledger.lineage.term) return "not-owner";
    if (ledger.earlierLeases.size > 0 && settlement.verb !== "extend") endEarlierLease(ledger, ref);
    if (settlement.verb === "ack") return settler.ack(ledger, ref, nowMs);
    if (settlement.verb === "nack") return settler.nack(ledger, ref, settlement.nack, nowMs);
    return settler.extend(ledger, ref, settlement.durationMs ?? context.settings.policy.leaseMs, nowMs);
  });
  context.wake();
  if (settlement.verb !== "ack" || !settlement.waitForCommit) return verdicts;
  const holdings = refs.map((ref, index) => (verdicts[index] === undefined ? byScope.get(ref.scope) : undefined));
  return awaitCommits(parts, refs, holdings, verdicts);
}

async function awaitCommits(
  { committer }: QueueParts,
  refs: readonly LeaseRef[],
  holdings: readonly (Holding | undefined)[],
  verdicts: readonly Verdict[],
): Promise<Verdict[]> {
  const highest = new Map<Holding, number>();
  holdings.forEach((holding, index) => {
    if (holding !== undefined)
      highest.set(holding, Math.max(highest.get(holding) ?? 0, (refs[index] as LeaseRef).offset));
  });
  const unconfirmed = new Set<Holding | undefined>();
  await Promise.all(
    [...highest].map(async ([holding, offset]) => {
      if (!(await committer.confirm(holding, offset, MAX_COMMIT_WAIT_MS))) unconfirmed.add(holding);
    }),
  );
  return verdicts.map((verdict, index) => (unconfirmed.has(holdings[index]) ? "not-committed" : verdict));
}
