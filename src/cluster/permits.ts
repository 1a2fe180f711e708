import { comparePartitions } from "../core/partition-id.js";
import type { Limit } from "../core/scheduling/permit-pool.js";
import type { Plan } from "../core/scheduling/scheduler.js";
import { type Share, shareUnder } from "../core/scheduling/share.js";
import type { Assignment } from "../log/log.js";
import type { LocalQueue } from "../queue/index.js";
import type { AnswerOf } from "./links/link.js";
import type { Peer } from "./links/peer.js";
import { OwnShare } from "./own-share.js";
import { PermitKeeper } from "./permit-keeper.js";

/** A permit that is not used this soon goes back, so that none is hoarded or saved up into a burst. */
const PERMIT_MS = 100;
/** Other replicas are invited to ask for this much of the rate at once. */
const OFFERED_RATE_MS = 250;
/** A report is repeated this often, since a change of limits makes both ends forget, and not at the same moment. */
const REMIND_MS = 2000;

/**
 * This replica's share of a queue's `rateLimit` and `maxInFlight`. A permit is the right to give one lease. Every owner
 * asks the keeper for them, and only for leases that the scheduler could give at once. One that loses the keeper goes
 * on with its last share.
 */
export class Permits {
  readonly keeper: PermitKeeper;
  private spare = 0;
  private spareUntilMs = -Infinity;
  private binding: Limit | undefined;
  private share: Share | undefined;
  private ownShare: OwnShare | undefined;
  private assignment: Assignment | undefined;
  private keeperReplica: string | undefined;
  /** The permits that have come from each peer on its present link. */
  private readonly received = new Map<Peer, number>();
  private lastReport: { readonly text: string; readonly atMs: number } | undefined;

  constructor(
    private readonly queue: Pick<LocalQueue, "context" | "countLeases" | "isSettled">,
    private readonly findPeer: (replicaId: string) => Peer | undefined,
  ) {
    this.keeper = new PermitKeeper(queue.context);
  }

  /** Undefined when the keeper is this replica, or none. */
  get keeperPeer(): Peer | undefined {
    return this.findPeer(this.keeperReplica ?? "");
  }

  /** The limit that has used up the permits, as far as the keeper has said. */
  get bindingLimit(): Limit | undefined {
    return this.binding;
  }

  /** Why this replica has less of the limits than it would, if that is for a replica that cannot be reached. */
  get shortfall(): string | undefined {
    const keeper = this.keeperPeer;
    if (keeper?.isUp === false && keeper.isFailing) {
      const left = this.ownShare === undefined ? "has no share of them" : "is using all of its share";
      return `${keeper.unreachable.message}. It keeps count of the queue's limits, and this replica ${left}`;
    }
    const lost = this.binding === undefined || keeper !== undefined ? undefined : this.keeper.lostOwners[0];
    const address = this.findPeer(lost ?? "")?.member.address;
    return (
      address &&
      `the replica that advertises ${address} cannot be reached, and its share of the queue's limits is held back`
    );
  }

  /** The most leases that are worth offering to other replicas. */
  get mostOffered(): number {
    const { rateLimit, maxInFlight } = this.queue.context.settings.policy;
    if (this.isLimited && this.keeperPeer?.isUp === false && this.ownShare === undefined) return 0;
    return Math.min(
      maxInFlight || Infinity,
      rateLimit > 0 ? Math.ceil((rateLimit * OFFERED_RATE_MS) / 1000) : Infinity,
    );
  }

  /** Leases that may be given now. */
  available(nowMs: number): number {
    if (nowMs >= this.spareUntilMs) this.spare = 0;
    return this.isLimited ? this.spare : Infinity;
  }

  limitsChanged(): void {
    this.spare = 0;
    this.binding = undefined;
    this.lastReport = undefined;
    this.share = this.isLimited ? shareUnder(this.share, this.queue.context.settings.policy) : undefined;
    this.ownShare = undefined;
    this.keeper.limitsChanged(this.isLimited);
  }

  assigned(assignment: Assignment): void {
    const { identity, clock } = this.queue.context;
    const owners = assignment.members.flatMap(({ replicaId, partitions: [first] }) =>
      first ? [{ replicaId, first }] : [],
    );
    const before = this.keeperReplica;
    this.keeperReplica = owners.sort((a, b) => comparePartitions(a.first, b.first))[0]?.replicaId;
    if (before !== this.keeperReplica) this.forgetShare();
    const isTakingOver = before !== this.keeperReplica && this.keeperReplica === identity.replicaId;
    this.keeper.assigned(assignment, isTakingOver, clock.nowMs());
    this.assignment = assignment;
    this.lastReport = undefined;
  }

  /** Permits from a peer that no longer keeps the pool are noted as received, and not used. */
  granted(peer: Peer, { count, binding, share }: AnswerOf<"permits">): void {
    this.received.set(peer, (this.received.get(peer) ?? 0) + count);
    if (peer !== this.keeperPeer) return;
    this.share = shareUnder(share, this.queue.context.settings.policy);
    this.take(count, binding, this.queue.context.clock.nowMs());
  }

  linkDown(peer: Peer): void {
    this.received.delete(peer);
    this.lastReport = undefined;
    if (peer === this.keeperPeer) this.binding = undefined;
  }

  /** After a turn: reports to the keeper. Returns when to be called again at the latest. */
  exchange({ granted, permitsWanted: wanted }: Plan, nowMs: number): number {
    const { assignment, queue } = this;
    if (!this.isLimited || assignment === undefined) return Infinity;
    this.spare -= granted;
    const report = {
      holding: queue.countLeases(nowMs) + this.spare,
      wanted,
      stable: assignment.complete && queue.isSettled(),
    };
    let nextMs = Infinity;
    const peer = this.keeperPeer;
    if (this.keeperReplica === queue.context.identity.replicaId) {
      const lent = this.keeper.lend(report, assignment, nowMs);
      this.take(lent.count, lent.binding, nowMs);
      nextMs = lent.count > 0 ? nowMs : lent.nextMs;
    } else if (peer?.isUp === false) {
      this.ownShare ??= this.share && OwnShare.of(this.share, peer.wentSilent, queue.context.settings.policy, nowMs);
      const lent = this.ownShare?.lend(report, nowMs) ?? { count: 0, nextMs };
      this.take(lent.count, undefined, nowMs);
      nextMs = lent.count > 0 ? nowMs : lent.nextMs;
    } else if (peer !== undefined) {
      this.ownShare = undefined;
      const ask = {
        kind: "permits",
        generation: assignment.generation,
        ...report,
        received: this.received.get(peer) ?? 0,
        share: { rateLimit: this.share?.rateLimit ?? 0, maxInFlight: this.share?.maxInFlight ?? 0 },
      } as const;
      const text = JSON.stringify(ask);
      if (text !== this.lastReport?.text || nowMs >= this.lastReport.atMs + REMIND_MS) {
        this.lastReport = { text, atMs: nowMs };
        peer.send(ask);
      }
    }
    return this.spare > 0 ? Math.min(nextMs, this.spareUntilMs) : nextMs;
  }

  private get isLimited(): boolean {
    const { rateLimit, maxInFlight } = this.queue.context.settings.policy;
    return rateLimit > 0 || maxInFlight > 0;
  }

  private forgetShare(): void {
    this.share = undefined;
    this.ownShare = undefined;
  }

  private take(count: number, binding: Limit | undefined, nowMs: number): void {
    this.binding = binding;
    if (count === 0) return;
    if (this.available(nowMs) === 0) this.spareUntilMs = nowMs + PERMIT_MS;
    this.spare += count;
  }
}
