import { z } from "zod";
import { idsOf, LeaseIdReader, type LeaseRef, type LeaseScope } from "../core/lease/lease-id.js";
import type { Settlement, Verdict } from "../core/lease/settlement.js";
import { partitionName } from "../core/partition-id.js";
import { MAX_DELAY_MS } from "../core/policy.js";
import { sleep } from "../log/clock.js";
import { asLogError } from "../log/log-error.js";
import { type LocalQueue, MAX_COMMIT_WAIT_MS } from "../queue/index.js";
import { SILENCE_MS } from "./links/link.js";
import type { Peer } from "./links/peer.js";

/** How long a settlement waits for a partition that is moving, and for an owner that does not answer. */
const MAX_WAIT_MS: Partial<Record<NonNullable<Verdict>, number>> = { "not-owner": 5000, "owner-unreachable": 2000 };
const RETRY_MS = 25;

/** Lease ids of one queue, and what each says. */
export interface Leases {
  readonly ids: readonly string[];
  readonly refs: readonly LeaseRef[];
}

/** The peer that owns a partition, "here", or undefined while no one does. */
export type Owner = Peer | "here" | undefined;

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

/**
 * Takes each settlement of one queue to its partition's owner. An owner never passes one on, so none goes in a
 * circle: it answers "not-owner", and the replica that took the call looks again.
 */
export class Settler {
  private readonly ids = new LeaseIdReader();
  private open = 0;
  private closed = false;
  private endedAtMs = -Infinity;

  constructor(
    private readonly queue: Pick<LocalQueue, "context" | "settle">,
    private readonly findOwner: (partition: string) => Owner,
    /** Called just before acks are sent to another owner. */
    private readonly sendingAcks: (owner: Peer, refs: readonly LeaseRef[]) => void,
  ) {}

  /** How long ago the last settlement ended. 0 while one is on its way. */
  get quietForMs(): number {
    return this.open > 0 ? 0 : this.queue.context.clock.nowMs() - this.endedAtMs;
  }

  get isBusy(): boolean {
    return this.open > 0;
  }

  async settle(leases: Leases, settlement: Settlement): Promise<Verdict[]> {
    const { clock } = this.queue.context;
    const startedAtMs = clock.nowMs();
    this.open++;
    try {
      const verdicts = await this.settleOnce(leases, settlement, true);
      for (;;) {
        const waitedMs = clock.nowMs() - startedAtMs;
        const again: number[] = [];
        verdicts.forEach((verdict, index) => {
          if (verdict !== undefined && waitedMs < (MAX_WAIT_MS[verdict] ?? 0)) again.push(index);
        });
        if (again.length === 0 || this.closed) return verdicts;
        await sleep(clock, RETRY_MS);
        scatter(await this.settleOnce(subset(leases, again), settlement, true), again, verdicts);
      }
    } finally {
      this.open--;
      this.endedAtMs = clock.nowMs();
    }
  }

  /** Its queue has stopped, so no owner will turn up through it. */
  close(): void {
    this.closed = true;
  }

  /** For leases that no worker has seen. */
  release(ids: readonly string[]): Promise<unknown> {
    const refs = ids.map((id) => this.ids.read(id) as LeaseRef);
    return this.settle({ ids, refs }, { verb: "nack", nack: { action: "release" } });
  }

  /** The owner's side. It answers with the index and verdict of each id that failed. */
  async settleForwarded(body: unknown): Promise<[number, Verdict][]> {
    const { leaseIds: ids, settlement } = forwardedSchema.parse(body);
    const refs = ids.map((id) => this.ids.read(id));
    if (!refs.every((ref): ref is LeaseRef => ref?.scope.queue === this.queue.context.settings.name))
      return refs.map((_, index) => [index, "not-owner"]);
    const failed: [number, Verdict][] = [];
    (await this.settleOnce({ ids, refs }, settlement, false)).forEach((verdict, index) => {
      if (verdict !== undefined) failed.push([index, verdict]);
    });
    return failed;
  }

  private async settleOnce(leases: Leases, settlement: Settlement, mayForward: boolean): Promise<Verdict[]> {
    const shares = new Map<Owner, number[]>();
    const byScope = new Map<LeaseScope, number[]>();
    let share: number[] | undefined;
    leases.refs.forEach(({ scope }, index, refs) => {
      if (index === 0 || scope !== refs[index - 1]?.scope) share = byScope.get(scope);
      if (share === undefined) {
        const owner = this.findOwner(partitionName(scope));
        share = shares.get(owner) ?? [];
        shares.set(owner, share);
        byScope.set(scope, share);
      }
      share.push(index);
    });
    if (shares.size === 1 && shares.has("here")) return this.queue.settle(leases.refs, settlement);

    const verdicts = new Array<Verdict>(leases.ids.length).fill("not-owner");
    await Promise.all(
      [...shares].map(async ([owner, indexes]) => {
        const share = subset(leases, indexes);
        if (owner === "here") scatter(await this.queue.settle(share.refs, settlement), indexes, verdicts);
        else if (owner !== undefined && mayForward) {
          if (settlement.verb === "ack") this.sendingAcks(owner, share.refs);
          scatter(await forward(owner, share, settlement), indexes, verdicts);
        }
      }),
    );
    return verdicts;
  }
}

function subset({ ids, refs }: Leases, indexes: readonly number[]): Leases {
  return { ids: indexes.map((index) => ids[index] as string), refs: indexes.map((index) => refs[index] as LeaseRef) };
}

function scatter(some: readonly Verdict[], indexes: readonly number[], all: Verdict[]): void {
  indexes.forEach((index, at) => {
    all[index] = some[at];
  });
}

/** An owner that reads no spans is sent each of their leases. */
async function forward(owner: Peer, { ids, refs }: Leases, settlement: Settlement): Promise<Verdict[]> {
  if (owner.takesSpans || refs.every(({ count }) => count === 1)) return send(owner, ids, settlement);
  const verdicts = await send(owner, refs.flatMap(idsOf), settlement);
  let at = 0;
  return refs.map(({ count }) => {
    at += count;
    return verdicts.slice(at - count, at).find((verdict) => verdict !== undefined);
  });
}

async function send(owner: Peer, leaseIds: readonly string[], settlement: Settlement): Promise<Verdict[]> {
  const maxMs = SILENCE_MS + (settlement.verb === "ack" && settlement.waitForCommit ? MAX_COMMIT_WAIT_MS : 0);
  const verdicts = new Array<Verdict>(leaseIds.length).fill(undefined);
  try {
    const bytes = leaseIds.length * (leaseIds[0]?.length ?? 0);
    const reply = owner.call("settle", { leaseIds, settlement }, maxMs, bytes);
    for (const [index, verdict] of (await reply) as [number, Verdict][]) verdicts[index] = verdict;
    return verdicts;
  } catch (error) {
    asLogError(error);
    return verdicts.fill("owner-unreachable");
  }
}
