import { type Limit, type Limits, PermitPool, type PermitReport } from "../core/scheduling/permit-pool.js";
import { type Share, shareUnder } from "../core/scheduling/share.js";
import type { Assignment } from "../log/log.js";
import type { QueueContext } from "../queue/index.js";
import { type AnswerOf, type AskOf, SILENCE_MS } from "./links/link.js";

/** While partitions move, how long the pool waits to hear from every owner before it lends without them. */
const MAX_SETTLING_MS = 5000;
/** A limit comes free and is used up again all the time, so it is said to bind for this long after it did. */
const BINDS_MS = 600;
/** A reporter gives up on a silent link a little later than this, and starts to use its share. */
const QUIET_MS = SILENCE_MS - 500;

interface Reporter {
  report: AskOf<"permits">;
  /** Undefined once its link has closed. */
  send: ((answer: AnswerOf<"permits">) => void) | undefined;
  heardAtMs: number;
  cutOffAtMs: number;
  /** The last that it was told. */
  share: Share | undefined;
  /** Null until it has been told. */
  toldBinding: Limit | undefined | null;
}

/**
 * Keeps the pool of a queue's permits, on the replica that owns its first partition.
 *
 * It tells each other owner its *share*, with which that owner goes on if it loses the keeper: an equal part of the
 * rate, and the places that it has with some of the free ones, up to an equal part. It holds back the share of an
 * owner that it has lost.
 */
export class PermitKeeper {
  private readonly pool: PermitPool;
  private readonly reporters = new Map<string, Reporter>();
  private bound: { readonly limit: Limit; readonly untilMs: number } | undefined;
  private absent: readonly string[] = [];
  private ownReceived = 0;
  private unsettledSinceMs: number | undefined;

  constructor(private readonly context: QueueContext) {
    this.pool = new PermitPool(context.settings.policy);
  }

  /** The owners whose shares it holds back. */
  get lostOwners(): readonly string[] {
    return this.absent;
  }

  limitsChanged(isLimited: boolean): void {
    this.pool.setLimits(this.context.settings.policy);
    this.bound = undefined;
    this.unsettledSinceMs = undefined;
    // No one reports while there is no limit, so what they said would be out of date when one comes back.
    if (!isLimited) this.keepOnly(() => false);
  }

  assigned({ members }: Assignment, isTakingOver: boolean, nowMs: number): void {
    this.keepOnly((id) => members.some(({ replicaId }) => replicaId === id));
    this.unsettledSinceMs = undefined;
    if (isTakingOver) this.pool.spendBurst(nowMs);
  }

  reported(id: string, report: AskOf<"permits">, send: Reporter["send"]): void {
    const before = this.reporters.get(id);
    // A report that says nothing new is a reminder, and is answered in case the reporter has forgotten too.
    const isKnown = before?.send !== undefined && JSON.stringify(before.report) !== JSON.stringify(report);
    this.reporters.set(id, {
      report,
      send,
      heardAtMs: this.context.clock.nowMs(),
      cutOffAtMs: Infinity,
      share: before?.share,
      toldBinding: isKnown ? before.toldBinding : null,
    });
    this.pool.report(id, report);
  }

  /** Its leases go on, so they stay counted until it reports again, leaves the group, or `maxLease` has passed. */
  linkClosed(id: string, nowMs: number): void {
    const reporter = this.reporters.get(id);
    if (reporter?.send === undefined) return;
    reporter.send = undefined;
    reporter.cutOffAtMs = nowMs;
    this.pool.cutOff(id);
  }

  /** Lends to all who want, and returns this replica's own part. */
  lend(
    own: Omit<PermitReport, "received"> & { readonly stable: boolean },
    { members, generation }: Assignment,
    nowMs: number,
  ): { readonly count: number; readonly binding: Limit | undefined; readonly nextMs: number } {
    const { pool, reporters, context } = this;
    const self = context.identity.replicaId;
    pool.report(self, { ...own, received: this.ownReceived });
    const { policy } = context.settings;
    for (const [id, { cutOffAtMs }] of reporters)
      if (nowMs >= cutOffAtMs + policy.maxLeaseMs) pool.report(id, { holding: 0, wanted: 0, received: 0 });
    // Leases that are moving between owners are in no one's report.
    const isSettled = members.every(({ replicaId }) => {
      const report = reporters.get(replicaId)?.report;
      return replicaId === self ? own.stable : report?.generation === generation && report.stable;
    });
    this.unsettledSinceMs = isSettled ? undefined : (this.unsettledSinceMs ?? nowMs);
    const settledAtMs = (this.unsettledSinceMs ?? -Infinity) + MAX_SETTLING_MS;
    if (nowMs < settledAtMs) return { count: 0, binding: undefined, nextMs: settledAtMs };

    const owners = members.flatMap(({ replicaId, partitions }) => (partitions.length > 0 ? [replicaId] : []));
    const away = this.sharesAway(owners, nowMs);
    const rateLimit = [...away.values()].reduce((left, share) => left - share.rateLimit, policy.rateLimit);
    // The keeper's own share is always left, unless owners have come and gone meanwhile.
    pool.limitRate(Math.max(rateLimit, policy.rateLimit / members.length / 2), nowMs);
    const lent = pool.lend(nowMs, new Map([...away].map(([id, { maxInFlight }]) => [id, maxInFlight])));
    this.absent = [...away.keys()];
    const equalPart = Math.ceil(policy.maxInFlight / Math.max(1, owners.length));
    const present = Math.max(1, owners.length - away.size);
    const shareOf = (id: string): Share => ({
      rateLimit: Math.max(0, rateLimit) / present,
      maxInFlight: Math.min(equalPart, pool.takenBy(id) + Math.floor(pool.freePlaces / present)),
      held: Math.min(equalPart, pool.takenBy(id)),
      of: { rateLimit: policy.rateLimit, maxInFlight: policy.maxInFlight },
    });
    const { bound } = this;
    if (pool.binding !== undefined) this.bound = { limit: pool.binding, untilMs: Infinity };
    else if (bound?.untilMs === Infinity) this.bound = { ...bound, untilMs: nowMs + BINDS_MS };
    else if (nowMs >= (bound?.untilMs ?? Infinity)) this.bound = undefined;
    const binding = this.bound?.limit;
    for (const [id, reporter] of reporters) {
      const count = lent.get(id) ?? 0;
      const takesShare = reporter.report.share !== undefined && owners.includes(id);
      const share = away.has(id) ? reporter.share : takesShare ? shareOf(id) : undefined;
      const isSame = JSON.stringify(share) === JSON.stringify(reporter.share);
      if (reporter.send === undefined || (count === 0 && isSame && binding === reporter.toldBinding)) continue;
      reporter.toldBinding = binding;
      reporter.share = share;
      reporter.send({ kind: "permits", count, binding, share });
    }
    const count = lent.get(self) ?? 0;
    this.ownReceived += count;
    return { count, binding, nextMs: Math.min(pool.nextMs(nowMs), this.bound?.untilMs ?? Infinity) };
  }

  /** The most that each owner may be using by itself. The share that it was told last may not have reached it. */
  private sharesAway(owners: readonly string[], nowMs: number): Map<string, Limits> {
    const away = new Map<string, Limits>();
    for (const [id, { share, report, send, heardAtMs }] of this.reporters) {
      const isAway = send === undefined || nowMs >= heardAtMs + QUIET_MS;
      if (!isAway || share === undefined || !owners.includes(id)) continue;
      const rateLimit = Math.max(share.rateLimit, report.share?.rateLimit ?? 0);
      const maxInFlight = Math.max(share.maxInFlight, report.share?.maxInFlight ?? 0);
      const most = shareUnder({ ...share, rateLimit, maxInFlight }, this.context.settings.policy);
      if (most !== undefined) away.set(id, most);
    }
    return away;
  }

  private keepOnly(isKept: (id: string, reporter: Reporter) => boolean): void {
    for (const [id, reporter] of this.reporters) {
      if (isKept(id, reporter)) continue;
      this.reporters.delete(id);
      this.pool.forget(id);
    }
  }
}
