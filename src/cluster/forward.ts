import { z } from "zod";
import { LeaseIdReader, type LeaseRef, type LeaseScope } from "../core/lease/lease-id.js";
import { partitionName } from "../core/partition-id.js";
import { MAX_DELAY_MS } from "../core/policy.js";
import { asLogError } from "../log/log-error.js";
import type { QueueParts } from "../queue/queue-parts.js";
import { MAX_COMMIT_WAIT_MS, type Settlement, settle, type Verdict } from "../queue/settlement.js";
import { SILENCE_MS } from "./links/link.js";
import type { Peer } from "./links/peer.js";

/** How long a settlement waits for a partition that is moving, and for an owner that does not answer. */
const MAX_MOVE_WAIT_MS = 5000;
const MAX_UNREACHABLE_WAIT_MS = 2000;
const RETRY_MS = 25;

export type Outcome = Verdict | "owner-unreachable";

export interface Leases {
  readonly ids: readonly string[];
  readonly refs: readonly LeaseRef[];
}

/** The peer that owns a partition, "here", or undefined while no one does. */
export type FindOwner = (partition: string) => Peer | "here" | undefined;

/**
 * Takes each settlement to its partition's owner. An owner never passes one on, so none goes in a
 * circle: it answers "not-owner", and the replica that took the call looks again.
 */
export async function settleAnywhere(
  parts: QueueParts,
  findOwner: FindOwner,
  leases: Leases,
  settlement: Settlement,
): Promise<Outcome[]> {
  const { clock } = parts.context;
  const startedAtMs = clock.nowMs();
  const outcomes = await settleOnce(parts, findOwner, leases, settlement);
  for (;;) {
    const waitedMs = clock.nowMs() - startedAtMs;
    const again: number[] = [];
    outcomes.forEach((outcome, index) => {
      const maxMs =
        outcome === "not-owner" ? MAX_MOVE_WAIT_MS : outcome === "owner-unreachable" ? MAX_UNREACHABLE_WAIT_MS : 0;
      if (waitedMs < maxMs) again.push(index);
    });
    if (again.length === 0) return outcomes;
    await new Promise<void>((resolve) => clock.after(RETRY_MS, resolve));
    const retried = await settleOnce(parts, findOwner, subset(leases, again), settlement);
    again.forEach((index, at) => {
      outcomes[index] = retried[at];
    });
  }
}

function subset({ ids, refs }: Leases, indexes: readonly number[]): Leases {
  return { ids: indexes.map((index) => ids[index] as string), refs: indexes.map((index) => refs[index] as LeaseRef) };
}

async function settleOnce(
  parts: QueueParts,
  findOwner: FindOwner,
  leases: Leases,
  settlement: Settlement,
): Promise<Outcome[]> {
  const shares = new Map<ReturnType<FindOwner>, number[]>();
  const byScope = new Map<LeaseScope, number[]>();
  let share: number[] | undefined;
  leases.refs.forEach(({ scope }, index, refs) => {
    if (index === 0 || scope !== refs[index - 1]?.scope) share = byScope.get(scope);
    if (share === undefined) {
      const owner = findOwner(partitionName(scope));
      share = shares.get(owner) ?? [];
      shares.set(owner, share);
      byScope.set(scope, share);
    }
    share.push(index);
  });
  if (shares.size === 1 && shares.has("here")) return settle(parts, leases.refs, settlement);

  const outcomes = new Array<Outcome>(leases.ids.length).fill("not-owner");
  await Promise.all(
    [...shares].map(async ([owner, indexes]) => {
      if (owner === undefined) return;
      const share = subset(leases, indexes);
      const results = await (owner === "here"
        ? settle(parts, share.refs, settlement)
        : forward(owner, share.ids, settlement));
      indexes.forEach((index, at) => {
        outcomes[index] = results[at];
      });
    }),
  );
  return outcomes;
}

async function forward(owner: Peer, leaseIds: readonly string[], settlement: Settlement): Promise<Outcome[]> {
  const maxMs = SILENCE_MS + (settlement.verb === "ack" && settlement.waitForCommit ? MAX_COMMIT_WAIT_MS : 0);
  const outcomes = new Array<Outcome>(leaseIds.length).fill(undefined);
  try {
    const bytes = leaseIds.length * (leaseIds[0]?.length ?? 0);
    const reply = owner.call("settle", { leaseIds, settlement }, maxMs, bytes);
    for (const [index, verdict] of (await reply) as [number, Verdict][]) outcomes[index] = verdict;
    return outcomes;
  } catch (error) {
    asLogError(error);
    return outcomes.fill("owner-unreachable");
  }
}

const waitMs = z.number().min(0).max(MAX_DELAY_MS).optional();
const forwardedSchema = z.object({
  leaseIds: z.array(z.string()),
  settlement: z.discriminatedUnion("verb", [
    z.object({ verb: z.literal("ack"), waitForCommit: z.boolean() }),
    z.object({ verb: z.literal("extend"), durationMs: waitMs }),
    z.object({
      verb: z.literal("nack"),
      nack: z.object({
        action: z.enum(["retry", "reject", "release"]),
        error: z.string().default(""),
        delayMs: waitMs,
      }),
    }),
  ]),
});
const idReader = new LeaseIdReader();

/** The owner's side. It answers with the index and verdict of each id that failed. */
export async function settleForwarded(
  parts: QueueParts,
  findOwner: FindOwner,
  body: unknown,
): Promise<[number, Verdict][]> {
  const { leaseIds, settlement } = forwardedSchema.parse(body);
  const refs = leaseIds.map((leaseId) => idReader.read(leaseId));
  if (!refs.every((ref): ref is LeaseRef => ref?.scope.queue === parts.context.settings.name))
    return refs.map((_, index) => [index, "not-owner"]);
  const ownOnly: FindOwner = (partition) => (findOwner(partition) === "here" ? "here" : undefined);
  const failed: [number, Verdict][] = [];
  (await settleOnce(parts, ownOnly, { ids: leaseIds, refs }, settlement)).forEach((verdict, index) => {
    if (verdict !== undefined) failed.push([index, verdict as Verdict]);
  });
  return failed;
}
