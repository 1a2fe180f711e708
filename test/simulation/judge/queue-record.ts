import { range } from "../../support/until.js";
import type { SimulatedServer } from "../simulated-server.js";
import type { QueuePlan } from "../stage.js";
import type { Judge } from "./judge.js";
import type { LeaseRecord } from "./lease-record.js";
import type { MessageRecord } from "./message-record.js";
import { PartitionRecord } from "./partition-record.js";
import { Policies } from "./policies.js";
import type { StreamRecord } from "./stream-record.js";

/** With no limit on attempts, each from this one on counts as a last attempt. */
const LAST_ATTEMPT_WITHOUT_LIMIT = 5;
const BRAKE_TOKENS = 20;
/** The longest wait before a refused dead letter is written again. */
const MAX_DEAD_LETTER_BACKOFF_MS = 31_000;

export const lastAttemptOf = ({ maxAttempts }: { maxAttempts: number }) => maxAttempts || LAST_ATTEMPT_WITHOUT_LIMIT;

/** What the judge knows of one queue. */
export class QueueRecord {
  readonly name: string;
  readonly group: string;
  readonly isFiltered: boolean;
  readonly policies: Policies;
  readonly partitions = new Map<string, PartitionRecord>();
  readonly streams = new Set<StreamRecord>();
  readonly leases = new Map<string, LeaseRecord>();
  /** When each lease was given. */
  readonly leaseTimes: number[] = [];
  longestLeaseMs = 0;
  streamClosedAtMs = -Infinity;
  rebalancedAtMs = 0;
  upsetUntilMs = -Infinity;
  /** When as many leases as `maxInFlight` allows may last have been out. */
  atLimitAtMs = -Infinity;
  /** The leases given beyond the steady `rateLimit`, at the time of the last one. */
  burst = 0;
  /** Leases of an attempt that may use up `maxAttempts`, and so a token of the outage brake. */
  finalLeases = 0;
  deadLetterCount = 0;
  redrivenCount = 0;
  deadLettersLateUntilMs = -Infinity;
  deadLettersRefusedUntilMs = -Infinity;
  private readonly out = new Set<LeaseRecord>();

  constructor(
    readonly judge: Judge,
    readonly plan: QueuePlan,
  ) {
    this.name = plan.name;
    this.policies = new Policies(plan, judge);
    this.group = this.policies.settings.group;
    this.isFiltered = Boolean(plan.texts.filter);
    for (const partition of range(plan.partitions)) this.partition(plan.name, partition);
  }

  get leasedAtMs() {
    return this.leaseTimes.at(-1) ?? -Infinity;
  }

  /** Since when Kafka and the links have worked, the group and the settings have been settled, and no lease has been lost. */
  get calmSinceMs() {
    const { judge, policies } = this;
    const isMoving = judge.stage.live.some(
      ({ isStopping, memberships }) =>
        isStopping || [...memberships].some(({ queue, isRebalancing }) => queue === this && isRebalancing),
    );
    if (isMoving || !policies.latest.exists) return Infinity;
    const longestLeaseMs = Math.max(this.longestLeaseMs, ...policies.since(0).map(({ policy }) => policy.leaseMs));
    const seeks = [...this.partitions.values()].map(({ seekUntilMs }) => seekUntilMs);
    const lostLeasesEndMs = judge.leasesLostUntilMs + longestLeaseMs;
    return Math.max(judge.disturbedUntilMs, lostLeasesEndMs, this.rebalancedAtMs, policies.settledAtMs, ...seeks);
  }

  get isCalm() {
    return this.calmSinceMs <= this.judge.nowMs;
  }

  get mayBrake() {
    const mayRunOut = this.finalLeases > BRAKE_TOKENS || (this.judge.mayHaveLostLeases(0) && this.isLarge);
    return mayRunOut && this.policies.since(0).some(({ policy }) => policy.outageBrake);
  }

  private get isLarge() {
    return this.leases.size + this.deadLetterCount > BRAKE_TOKENS;
  }

  partition(topic: string, partition: number) {
    const name = `${topic}-${partition}`;
    if (!this.partitions.has(name)) this.partitions.set(name, new PartitionRecord(this, topic, partition));
    return this.partitions.get(name) as PartitionRecord;
  }

  /** The leases that may be live. */
  leasesOut() {
    for (const lease of this.out) if (!lease.mayBeLive) this.out.delete(lease);
    return this.out;
  }

  /** For a new lease, and for one that an Extend may have kept alive. */
  keep(lease: LeaseRecord) {
    this.leases.set(lease.id, lease);
    this.out.add(lease);
  }

  /** To be called whenever more leases may be out than at the last call. */
  noteInFlight() {
    const { nowMs } = this.judge;
    const limits = this.policies.now.map(({ policy }) => policy.maxInFlight).filter((limit) => limit > 0);
    if (limits.length === 0) return;
    const hasRange = [...this.partitions.values()].some(({ leaseRange }) => leaseRange.untilMs >= nowMs);
    if (hasRange || this.leasesOut().size >= Math.min(...limits)) this.atLimitAtMs = nowMs;
  }

  mayBeLastAttempt(attempt: number) {
    return this.policies.now.some(({ policy }) => attempt >= lastAttemptOf(policy));
  }

  mayBeDueLastAttempt(message: MessageRecord) {
    return message.maySuspect && (message.mayHaveUnseenLeases || this.mayBeLastAttempt(message.mostAttempts + 1));
  }

  rebalanced() {
    this.rebalancedAtMs = this.judge.nowMs;
  }

  /** The server has died or lost its membership, or will have within `forMs`. */
  upset(server: SimulatedServer, forMs: number) {
    this.upsetUntilMs = Math.max(this.upsetUntilMs, this.judge.nowMs + forMs);
    this.judge.loseLeases(forMs);
    const assigned = [...server.memberships].flatMap(({ queue, member, kept }) =>
      queue === this ? [...member.owned, ...kept] : [],
    );
    for (const { topic, partition } of assigned) this.partition(topic, partition).upset(forMs);
    for (const partition of this.partitions.values()) if (partition.owner === server) partition.upset(forMs);
  }

  delayDeadLetters(forMs: number) {
    this.deadLettersLateUntilMs = Math.max(this.deadLettersLateUntilMs, this.judge.nowMs + forMs);
  }

  refuseDeadLetters() {
    this.delayDeadLetters(MAX_DEAD_LETTER_BACKOFF_MS);
    this.deadLettersRefusedUntilMs = this.deadLettersLateUntilMs;
  }

  /** A server has said that there is no such queue, in answer to a call that was made at `askedAtMs`. */
  checkMayBeMissing(askedAtMs: number) {
    if (this.policies.hasExisted(askedAtMs, true)) this.judge.fail("vanished", `a server has no queue ${this.name}`);
  }
}
