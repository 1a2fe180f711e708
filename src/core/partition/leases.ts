import type { Counters } from "../counters.js";
import type { Hold, Holder } from "../lease/hold.js";
import type { LeaseRef, LeaseScope } from "../lease/lease-id.js";
import type { Nack, Refusal, Verdict } from "../lease/settlement.js";
import type { Flow } from "./flow.js";
import type { Inheritance } from "./inheritance.js";
import type { Intake } from "./intake.js";
import { type OpenMessage, TO_DEAD_LETTER, TO_WORKER } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rules } from "./rules.js";
import type { LeasedRuns } from "./runs/leased-runs.js";

/** The ways in which one partition's leases end, and what then becomes of their messages. */
export class Leases {
  constructor(
    private readonly scope: LeaseScope,
    private readonly messages: OpenMessages,
    private readonly runs: LeasedRuns,
    private readonly progress: Progress,
    private readonly flow: Flow,
    private readonly intake: Intake,
    private readonly inheritance: Inheritance,
    private readonly rules: Rules,
    private readonly counters: Counters,
  ) {}

  /** Those that are live, or may be. */
  count(nowMs: number): number {
    return this.messages.leased.size + this.runs.count + this.inheritance.countCovered(this.intake.position, nowMs);
  }

  /** All that can be acked of a span is. Its verdict is that of the first lease that cannot. */
  ack(ref: LeaseRef, nowMs: number): Verdict {
    const { scope, offset, serial, count } = ref;
    if (scope.epoch !== this.scope.epoch) return "stale-epoch";
    const mayBeInRun = this.runs.count > 0 && scope.term === this.scope.term && serial === 1;
    if (mayBeInRun && this.runs.ack(offset, offset + count, nowMs) === count) return undefined;
    if (count === 1) return this.ackOne(ref, nowMs);
    const { finished } = this.progress;
    let verdict: Verdict;
    for (let each = finished.nextMissing(offset); each < offset + count; each = finished.nextMissing(each + 1)) {
      const own = this.ackOne({ scope, offset: each, serial, count: 1 }, nowMs);
      verdict ??= own;
    }
    return verdict;
  }

  nack(ref: LeaseRef, nack: Nack, nowMs: number): Verdict {
    const message = this.findLive(ref, nowMs);
    if (typeof message === "string") return this.wasSettled(ref, message) ? undefined : message;
    message.wasNacked = true;
    if (message.state.kind === "maybe-leased") {
      message.hold?.end("settled", nowMs);
      this.flow.lease(message, { kind: "maybe-leased", hold: undefined, nack }, message.rank);
    } else {
      this.settle(message, nowMs);
      this.applyNack(message, nack, nowMs);
    }
    return undefined;
  }

  /** Default: the queue's lease. */
  extend(ref: LeaseRef, durationMs: number | undefined, nowMs: number): Verdict {
    const message = this.findLive(ref, nowMs);
    if (typeof message === "string") return message;
    const { leaseMs, maxLeaseMs } = this.rules.policy;
    const { state, rank: untilMs } = message;
    const askedMs = nowMs + (durationMs ?? leaseMs);
    // Time that has been given is not taken back when `maxLease` falls.
    const givenMs = Math.min(askedMs, Math.max(untilMs, message.sinceMs + maxLeaseMs));
    if (state.kind === "leased") this.flow.lease(message, state, givenMs);
    else if (state.kind === "maybe-leased") this.flow.lease(message, state, Math.max(untilMs, givenMs));
    message.hold?.holder.extended();
    return givenMs < askedMs ? "max-lease" : undefined;
  }

  /** Ties a hold to its lease, which a worker has brought along or another owner gave. Ends it if that is over. */
  adopt(ref: LeaseRef, hold: Hold, nowMs: number): void {
    const message = this.findLive(ref, nowMs);
    if (typeof message === "string") {
      hold.end(this.wasSettled(ref, message) ? "settled" : "lost", nowMs);
      return;
    }
    const { state, hold: earlier } = message;
    // A stream that has ended only looks on, and gives way to the worker's new one.
    if (hold.holder.isClosed && earlier?.holder.isClosed === false) {
      hold.end("settled", nowMs);
      return;
    }
    if (earlier !== hold) earlier?.end("settled", nowMs);
    if (state.kind === "leased" || state.kind === "maybe-leased")
      this.flow.lease(message, { ...state, hold }, message.rank);
    hold.reweigh({ bytes: message.bytes, risk: this.rules.riskOf(message.attempts, message.hasExpired) });
  }

  /** Returns when to be called again. */
  expireDue(nowMs: number): number {
    const { leased } = this.messages;
    const runsMs = this.runs.openDue(nowMs);
    for (let message = leased.first; message !== undefined && message.rank <= nowMs; message = leased.first)
      this.expire(message, `the lease of attempt ${message.attempts} expired`, nowMs);
    return Math.min(runsMs, leased.first?.rank ?? Infinity);
  }

  /** Ends the leases of a stream whose worker has gone. Their attempts count. */
  expireHeldBy(holder: Holder, nowMs: number): void {
    this.runs.openHeldBy(holder);
    for (const message of this.messages.leased.list()) {
      if (message.hold?.holder === holder && message.state.kind === "leased")
        this.expire(message, `the worker disconnected during attempt ${message.attempts}`, nowMs);
    }
  }

  private ackOne(ref: LeaseRef, nowMs: number): Verdict {
    const message = this.find(ref.offset, nowMs);
    if (message === undefined && this.progress.finished.has(ref.offset)) return undefined;
    const order = message === undefined ? 1 : compare(ref, message);
    if (order < 0) return "leased-again";
    // Workers make the ids of a run themselves. A mistake in that must not finish a message that none has seen.
    if (ref.scope.term === this.scope.term && order > 0) return "invalid-id";
    // Only a lease of an earlier owner can be unknown to the checkpoint's arithmetic.
    if (ref.scope.term !== this.scope.term && !this.flow.canAdmit(ref.offset)) return "checkpoint-full";
    if (message?.isLeased) this.settle(message, nowMs);
    this.counters.timings.attempts.observe(message?.attempts || 1);
    this.flow.finish(ref.offset, nowMs);
    this.counters.outcomes.acked++;
    this.rules.noteSuccess();
    return undefined;
  }

  private find(offset: number, nowMs: number): OpenMessage | undefined {
    this.runs.open(offset);
    return this.flow.find(offset, nowMs);
  }

  private settle(message: OpenMessage, nowMs: number): void {
    this.counters.timings.atWorker.observe(nowMs - message.sinceMs);
    this.flow.endLease(message, "settled", nowMs);
  }

  private applyNack(message: OpenMessage, nack: Nack, nowMs: number): void {
    const { flow, rules } = this;
    if (nack.action === "release") {
      flow.release(message, nowMs);
      return;
    }
    this.counters.outcomes.nacked++;
    const error = nack.error || `attempt ${message.attempts} was nacked, with no error given`;
    if (nack.action === "reject" || rules.givesUpAfter(message.attempts, nowMs)) {
      flow.fail(message, error, TO_DEAD_LETTER);
      flow.offer(message, nowMs);
    } else {
      flow.fail(message, error, TO_WORKER);
      flow.delay(message, nowMs + (nack.delayMs ?? rules.retryDelayMs(message.attempts)), nowMs);
    }
  }

  private expire(message: OpenMessage, why: string, nowMs: number): void {
    const { state } = message;
    this.flow.endLease(message, "expired", nowMs);
    if (state.kind === "maybe-leased" && state.nack !== undefined) {
      this.applyNack(message, state.nack, nowMs);
      return;
    }
    // With no word from any worker, it may never have been leased.
    if (message.term > 0) {
      this.counters.outcomes.expired++;
      message.hasExpired = true;
      this.flow.fail(message, why, this.rules.givesUpAfter(message.attempts, nowMs) ? TO_DEAD_LETTER : TO_WORKER);
    }
    this.flow.offer(message, nowMs);
  }

  private wasSettled(ref: LeaseRef, refusal: Refusal): boolean {
    return refusal === "finished" || (refusal === "expired" && this.messages.get(ref.offset)?.wasNacked === true);
  }

  private findLive(ref: LeaseRef, nowMs: number): OpenMessage | Refusal {
    const { offset } = ref;
    if (ref.scope.epoch !== this.scope.epoch) return "stale-epoch";
    if (this.progress.finished.has(offset)) return "finished";
    let message = this.find(offset, nowMs);
    if (message === undefined && offset >= this.intake.position && this.inheritance.covers(offset, nowMs))
      message = this.intake.openAhead(offset, nowMs);
    if (message === undefined) return "expired";
    if (message.state.kind === "maybe-leased" && compare(ref, message) > 0) this.identify(message, ref, nowMs);
    const order = compare(ref, message);
    if (order < 0) return "leased-again";
    return order === 0 && message.isLeased && !message.wasNacked ? message : "expired";
  }

  /** Takes the speaker for the holder of a message under the inherited range, unless it cannot be. */
  private identify(message: OpenMessage, { scope: { term }, serial }: LeaseRef, nowMs: number): void {
    const firstLeaseTerm = this.inheritance.range?.firstLeaseTerm;
    const isCertain = firstLeaseTerm !== undefined;
    if (isCertain && (term !== firstLeaseTerm || serial !== 1)) return;
    message.hold?.end("lost", nowMs);
    Object.assign(message, { term, serial, wasNacked: false, attempts: Math.max(1, message.attempts) });
    this.flow.lease(
      message,
      isCertain ? { kind: "leased", hold: undefined } : { kind: "maybe-leased", hold: undefined, nack: undefined },
      message.rank,
    );
  }
}

/** Negative if the message is known to have had a later lease, and positive if this one is later than any known. */
function compare({ scope, serial }: LeaseRef, message: OpenMessage): number {
  return scope.term - message.term || serial - message.serial;
}
