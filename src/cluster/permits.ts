import { comparePartitions } from "../core/partition-id.js";
import { type Limit, PermitPool } from "../core/scheduling/permit-pool.js";
import type { Assignment } from "../log/log.js";
import type { QueueParts } from "../queue/queue-parts.js";
import type { Lender } from "./lender.js";
import type { AskOf } from "./links/link.js";
import type { Peer } from "./links/peer.js";

/** After a rebalance, how long the pool waits to hear from every owner before it lends without them. */
const MAX_SETTLING_MS = 5000;
/** An owner holds at most this much of the rate, so that permits are not saved up into a burst. */
const MAX_SPARE_MS = 20;

/**
 * This replica's share of a queue's `rateLimit` and `maxInFlight`. The owner of the queue's first
 * partition keeps the pool, and every owner, that one included, borrows from it.
 */
export class Permits {
  /** Leases that may be given now. */
  spare = Infinity;
  private binding: Limit | undefined;
  private limited = false;
  private readonly pool: PermitPool;
  private assignment: Assignment | undefined;
  private assignedAtMs = 0;
  keeperId: string | undefined;
  private received = 0;
  /** The permits that have come from each peer on its present link. */
  private readonly counts = new Map<Peer, number>();
  private lastReport = "";
  private readonly reports = new Map<
    string,
    { readonly lender: Lender; readonly report: AskOf<"permits">; binding?: Limit | undefined }
  >();

  constructor(
    private readonly parts: QueueParts,
    private readonly peers: ReadonlyMap<string, { readonly peer: Peer }>,
  ) {
    this.pool = new PermitPool(parts.context.settings.policy);
    this.limitsChanged();
  }

  limitsChanged(): void {
    const { settings, clock } = this.parts.context;
    this.limited = settings.policy.rateLimit > 0 || settings.policy.maxInFlight > 0;
    this.spare = this.limited ? 0 : Infinity;
    this.binding = undefined;
    this.lastReport = "";
    this.assignedAtMs = clock.nowMs();
    this.pool.setLimits(settings.policy);
  }

  get bindingLimit(): Limit | undefined {
    const { rateLimit } = this.parts.context.settings.policy;
    return this.spare > 0 ? undefined : (this.binding ?? (rateLimit > 0 ? "rate" : "in-flight"));
  }

  assigned(assignment: Assignment): void {
    const owners = assignment.members.flatMap(({ replicaId, partitions: [first] }) =>
      first ? [{ replicaId, first }] : [],
    );
    const keeperId = owners.sort((a, b) => comparePartitions(a.first, b.first))[0]?.replicaId;
    if (keeperId !== this.keeperId) this.pool.forget(this.parts.context.identity.replicaId);
    this.keeperId = keeperId;
    this.assignment = assignment;
    this.assignedAtMs = this.parts.context.clock.nowMs();
    this.lastReport = "";
  }

  /** Permits from a peer that no longer keeps the pool are noted as received, and not used. */
  granted(peer: Peer, count: number, binding: Limit | undefined): void {
    this.counts.set(peer, (this.counts.get(peer) ?? 0) + count);
    if (peer.member.replicaId !== this.keeperId) return;
    this.spare += count;
    this.binding = binding;
  }

  linkDown(peer: Peer): void {
    this.counts.delete(peer);
    this.lastReport = "";
  }

  reported(lender: Lender, report: AskOf<"permits">): void {
    this.reports.set(lender.borrowerId, { ...this.reports.get(lender.borrowerId), lender, report });
    this.pool.report(lender.borrowerId, report);
  }

  lenderClosed({ borrowerId }: Lender): void {
    this.reports.delete(borrowerId);
    this.pool.forget(borrowerId);
  }

  /** Reports to the pool, and lends from it if it is here. Returns when to be called again at the latest. */
  exchange(nowMs: number, readyCount: () => number): number {
    const { assignment, keeperId } = this;
    if (!this.limited || assignment === undefined || keeperId === undefined) return Infinity;
    const { context, ownership } = this.parts;
    const { rateLimit } = context.settings.policy;
    const usable = Math.min(readyCount(), rateLimit > 0 ? Math.ceil((rateLimit * MAX_SPARE_MS) / 1000) + 1 : Infinity);
    this.spare = Math.min(this.spare, usable);
    const stable = assignment.complete && ownership.pending.length === 0;
    const report = { holding: context.board.leased.size + this.spare, wanted: usable - this.spare };
    if (keeperId === context.identity.replicaId) {
      this.pool.report(keeperId, { ...report, received: this.received });
      return this.lend(nowMs, assignment, stable);
    }
    const peer = this.peers.get(keeperId)?.peer;
    if (peer?.isUp) {
      const ask = {
        kind: "permits",
        generation: assignment.generation,
        stable,
        ...report,
        received: this.counts.get(peer) ?? 0,
      } as const;
      const text = JSON.stringify(ask);
      if (text !== this.lastReport) peer.send(ask);
      this.lastReport = text;
    }
    return Infinity;
  }

  private lend(nowMs: number, { members, generation }: Assignment, stable: boolean): number {
    const self = this.parts.context.identity.replicaId;
    // Leases that are moving between owners are in no one's report.
    const isHeard = (id: string): boolean => {
      const report = this.reports.get(id)?.report;
      return id === self ? stable : report?.generation === generation && report.stable;
    };
    const settledAtMs = this.assignedAtMs + MAX_SETTLING_MS;
    if (nowMs < settledAtMs && !members.every(({ replicaId }) => isHeard(replicaId))) return settledAtMs;

    const lent = this.pool.lend(nowMs);
    const { binding } = this.pool;
    this.spare += lent.get(self) ?? 0;
    this.received += lent.get(self) ?? 0;
    this.binding = binding ?? this.binding;
    for (const [id, state] of this.reports) {
      const count = lent.get(id) ?? 0;
      if (count === 0 && (binding === undefined || binding === state.binding)) continue;
      state.binding = binding;
      state.lender.send({ kind: "permits", count, binding });
    }
    return this.pool.nextMs(nowMs);
  }
}
