import { type Limit, PermitPool, type PermitReport } from "../core/scheduling/permit-pool.js";
import type { Assignment } from "../log/log.js";
import type { QueueContext } from "../queue/index.js";
import type { AnswerOf, AskOf } from "./links/link.js";

/** While partitions move, how long the pool waits to hear from every owner before it lends without them. */
const MAX_SETTLING_MS = 5000;
/** A limit comes free and is used up again all the time, so it is said to bind for this long after it did. */
const BINDS_MS = 600;

interface Reporter {
  report: AskOf<"permits">;
  /** Undefined once its link has closed. */
  send: ((answer: AnswerOf<"permits">) => void) | undefined;
  cutOffAtMs: number;
  /** Null until it has been told. */
  toldBinding: Limit | undefined | null;
}

/** Keeps the pool of a queue's permits, on the replica that owns its first partition. */
export class PermitKeeper {
  private readonly pool: PermitPool;
  private readonly reporters = new Map<string, Reporter>();
  private bound: { readonly limit: Limit; readonly untilMs: number } | undefined;
  private ownReceived = 0;
  private unsettledSinceMs: number | undefined;

  constructor(private readonly context: QueueContext) {
    this.pool = new PermitPool(context.settings.policy);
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
    this.reporters.set(id, { report, send, cutOffAtMs: Infinity, toldBinding: isKnown ? before.toldBinding : null });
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
    this.keepOnly((_, { cutOffAtMs }) => nowMs < cutOffAtMs + context.settings.policy.maxLeaseMs);
    // Leases that are moving between owners are in no one's report.
    const isSettled = members.every(({ replicaId }) => {
      const report = reporters.get(replicaId)?.report;
      return replicaId === self ? own.stable : report?.generation === generation && report.stable;
    });
    this.unsettledSinceMs = isSettled ? undefined : (this.unsettledSinceMs ?? nowMs);
    const settledAtMs = (this.unsettledSinceMs ?? -Infinity) + MAX_SETTLING_MS;
    if (nowMs < settledAtMs) return { count: 0, binding: undefined, nextMs: settledAtMs };

    const lent = pool.lend(nowMs);
    const { bound } = this;
    if (pool.binding !== undefined) this.bound = { limit: pool.binding, untilMs: Infinity };
    else if (bound?.untilMs === Infinity) this.bound = { ...bound, untilMs: nowMs + BINDS_MS };
    else if (nowMs >= (bound?.untilMs ?? Infinity)) this.bound = undefined;
    const binding = this.bound?.limit;
    for (const [id, reporter] of reporters) {
      const count = lent.get(id) ?? 0;
      if (count === 0 && binding === reporter.toldBinding) continue;
      reporter.toldBinding = binding;
      reporter.send?.({ kind: "permits", count, binding });
    }
    const count = lent.get(self) ?? 0;
    this.ownReceived += count;
    return { count, binding, nextMs: Math.min(pool.nextMs(nowMs), this.bound?.untilMs ?? Infinity) };
  }

  private keepOnly(isKept: (id: string, reporter: Reporter) => boolean): void {
    for (const [id, reporter] of this.reporters) {
      if (isKept(id, reporter)) continue;
      this.reporters.delete(id);
      this.pool.forget(id);
    }
  }
}
