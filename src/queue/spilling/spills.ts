import { SPILLED_FORMAT, type Spilled } from "../../core/checkpoint/checkpoint.js";
import type { StateChain } from "../../core/checkpoint/state-chain.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Rules } from "../../core/partition/rules.js";
import { type Backoff, backoffMs } from "../../core/policy.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { Problems } from "../../log/problems.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import { momentOf, type QueueContext, spawn } from "../queue-context.js";
import { Records } from "./records.js";
import { MAX_HOLD_MS, type Prepared, Spill, type SpillRules } from "./spill.js";
import type { StateTopic } from "./state-topic.js";

/** A record has about this much. Under a low `max.message.bytes`, that is halved until it fits. */
const RECORD_BYTES = 256 * 1024;
const MIN_RECORD_BYTES = 256;
const WRITES_AT_ONCE = 16;
const WRITE_BACKOFF: Backoff = { initialMs: 100, maxMs: 4000, multiplier: 2 };
const REVIEW_MS = 1000;
/** This often, some partitions' oldest records are read back, to notice if the topic has lost them. */
const AUDIT_MS = 10_000;
const AUDITS_AT_ONCE = 16;

/** What a partition that is taken has in the state topic. */
export interface Inherited {
  readonly chain?: StateChain | undefined;
  readonly spilled?: Spilled | undefined;
  /** Keys of records that its first commit puts out of use. */
  readonly unusedKeys?: readonly string[] | undefined;
}

/** Writes the state records of one queue's partitions, and looks after those that have some. */
export class Spills implements SpillRules {
  recordBytes = RECORD_BYTES;
  /** Kept apart from the queue's, since a partition that cannot spill may well be working. */
  readonly problems: Problems;
  /** Partitions whose commit has waited for the state topic, and need not any longer. */
  readonly released = new Set<OwnedPartition>();
  private readonly all = new Map<Ledger, Spill>();
  /** Those that want a write or have one out, the longest first, and whether their commit is held for it. */
  private readonly behind = new Map<Spill, boolean>();
  private auditing: Promise<void> | undefined;
  private format = 1;
  private isRetiring = false;
  private writes = 0;
  private failures = 0;
  private retryAtMs = -Infinity;
  private reviewAtMs = Infinity;
  private auditAtMs = -Infinity;

  constructor(
    private readonly context: QueueContext,
    private readonly topic: StateTopic,
    private readonly ledgers: Pick<Ledgers, "takeFull" | "markChanged">,
    private readonly rules: Pick<Rules, "checkpointChars" | "finishedRoomBytes">,
  ) {
    this.problems = new Problems(context.logger);
  }

  get checkpointChars(): number {
    return this.rules.checkpointChars;
  }

  get finishedRoomBytes(): number {
    return this.rules.finishedRoomBytes;
  }

  get maySpill(): boolean {
    return this.format >= SPILLED_FORMAT && !this.isRetiring;
  }

  get isFailing(): boolean {
    return this.failures > 0;
  }

  get spilledCount(): number {
    return [...this.all.values()].filter(({ isSpilled }) => isSpilled).length;
  }

  /** Why a partition whose checkpoint is full does not go on in the state topic. */
  get obstacle(): string {
    if (this.isRetiring) return "the queue has been deleted";
    if (!this.maySpill) return "a replica of an earlier release is in the group, and could not read its state";
    return this.problems.all[0]?.message ?? `a write to topic "${this.topic.name}" has not been confirmed yet`;
  }

  of({ ledger }: OwnedPartition): Spill {
    return this.all.get(ledger) as Spill;
  }

  add(owned: OwnedPartition, { chain, spilled, unusedKeys }: Inherited): void {
    const records = new Records(this.topic, this.context.settings.group, owned, chain, unusedKeys);
    this.all.set(owned.ledger, new Spill(this.context, this, owned, records, spilled));
    if (owned.ledger.progress.hasOverflowed) this.reviewSoon();
  }

  remove(owned: OwnedPartition): void {
    const spill = this.of(owned);
    this.all.delete(owned.ledger);
    this.behind.delete(spill);
    this.released.delete(owned);
  }

  /** The newest format that the whole group reads. */
  setFormat(format: number): void {
    if (format === this.format) return;
    this.format = format;
    for (const { owned } of this.all.values()) this.ledgers.markChanged(owned.ledger, true);
  }

  /** The queue has been deleted, so its last commits leave nothing in the state topic. */
  retire(): void {
    this.isRetiring = true;
  }

  /** Undefined while the commit waits for the state topic. The partition is then `released` in time. */
  prepare(owned: OwnedPartition): Prepared | undefined {
    const spill = this.of(owned);
    const prepared = spill.prepare(momentOf(this.context));
    this.released.delete(owned);
    if (spill.waitsSinceMs !== undefined) this.behind.set(spill, prepared === undefined);
    if (spill.isSpilled) this.reviewSoon();
    return prepared;
  }

  /** Reads back the oldest record of the partitions that have gone longest without that. Calls that overlap share one audit. */
  audit(count = 1): Promise<void> {
    this.auditAtMs = Infinity;
    this.auditing ??= this.readBack(count).finally(() => {
      this.auditing = undefined;
      this.auditAtMs = this.context.clock.nowMs() + AUDIT_MS;
    });
    return this.auditing;
  }

  handOver(owned: OwnedPartition): void {
    const spill = this.of(owned);
    spill.handOver(momentOf(this.context));
    if (spill.waitsSinceMs !== undefined) this.behind.set(spill, false);
    this.retryAtMs = -Infinity;
  }

  /** Starts the writes that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    for (const ledger of this.ledgers.takeFull()) {
      const spill = this.all.get(ledger) as Spill;
      if (!spill.hasStored) this.want(spill, nowMs);
    }
    if (nowMs >= this.reviewAtMs) this.review(nowMs);
    let nextMs = this.reviewAtMs;
    for (const [spill, isHeld] of this.behind) {
      const { waitsSinceMs } = spill;
      if (isHeld && (this.isFailing || nowMs >= (waitsSinceMs ?? -Infinity) + MAX_HOLD_MS)) this.release(spill);
      else if (isHeld) nextMs = Math.min(nextMs, (waitsSinceMs as number) + MAX_HOLD_MS);
      if (waitsSinceMs === undefined) this.behind.delete(spill);
      // A hand-over has no time to sit out a refusal, and does not try again after one.
      const isPaced =
        this.isFailing && (spill.owned.phase !== "leaving" || this.problems.all[0]?.kind === "unreachable");
      if (!spill.mayWrite || this.writes >= (isPaced ? 1 : WRITES_AT_ONCE)) continue;
      if (!isPaced || nowMs >= this.retryAtMs) spawn(this.context, this.write(spill));
      else nextMs = Math.min(nextMs, this.retryAtMs);
    }
    // Nothing wants the topic any more, so no write would show that its fault has passed.
    if (this.isFailing && this.behind.size + this.writes === 0) this.noteOutcome(undefined);
    return nextMs;
  }

  private want(spill: Spill, nowMs: number): void {
    spill.wantWrite(nowMs);
    if (spill.waitsSinceMs !== undefined && !this.behind.has(spill)) this.behind.set(spill, false);
  }

  private release(spill: Spill): void {
    if (this.behind.has(spill)) this.behind.set(spill, false);
    this.ledgers.markChanged(spill.owned.ledger, true);
    this.released.add(spill.owned);
  }

  private async write(spill: Spill): Promise<void> {
    const { owned } = spill;
    this.writes++;
    const outcome = await spill.write();
    const error = outcome instanceof LogError ? outcome : undefined;
    this.writes--;
    if (error?.kind === "too-large" && this.recordBytes > MIN_RECORD_BYTES) this.recordBytes /= 2;
    else if (outcome !== "overtaken") this.noteOutcome(error);
    if (outcome === "lost") this.writeAllAgain(`topic "${this.topic.name}" has lost records`);
    this.context.wake();
    if (!this.all.has(owned.ledger)) return;
    // It goes to the back, so that a large state holds up no other.
    const isHeld = this.behind.get(spill) ?? false;
    this.behind.delete(spill);
    if (spill.waitsSinceMs === undefined) this.release(spill);
    else this.behind.set(spill, isHeld);
  }

  private noteOutcome(error: LogError | undefined): void {
    const { clock, random } = this.context;
    this.failures = error === undefined ? 0 : this.failures + 1;
    this.retryAtMs = error === undefined ? -Infinity : clock.nowMs() + backoffMs(WRITE_BACKOFF, this.failures, random);
    const why = `topic "${this.topic.name}" cannot take what the checkpoints have no room for: ${error?.message}`;
    this.problems.set("write", error && new LogError(error.kind, why));
    if (error !== undefined) for (const spill of this.behind.keys()) spill.owned.ledger.progress.holdNewOffsets();
  }

  private reviewSoon(): void {
    this.reviewAtMs = Math.min(this.reviewAtMs, this.context.clock.nowMs() + REVIEW_MS);
  }

  private review(nowMs: number): void {
    const moment = momentOf(this.context);
    const spilled: Spill[] = [];
    this.reviewAtMs = Infinity;
    for (const spill of this.all.values()) {
      const { ledger, phase } = spill.owned;
      if (!spill.isSpilled && !ledger.progress.hasOverflowed) continue;
      this.reviewSoon();
      if (spill.tryToFit(moment)) this.ledgers.markChanged(ledger, true);
      else if (phase === "active" && spill.isSpilled) spilled.push(spill);
    }
    for (const spill of spilled) {
      if (spill.isHeldUp) spill.owned.ledger.progress.holdNewOffsets();
      // Its next commit may give up on the state topic.
      if (spill.isHeldUp && this.isFailing) this.ledgers.markChanged(spill.owned.ledger, true);
      if (spill.records.isOverweight(this.finishedRoomBytes)) this.want(spill, nowMs);
    }
    if (nowMs >= this.auditAtMs) spawn(this.context, this.audit(AUDITS_AT_ONCE));
  }

  private async readBack(count: number): Promise<void> {
    const spilled = [...this.all.values()].filter(({ records }) => records.oldest !== undefined);
    for (const spill of spilled.sort((a, b) => a.soundAtMs - b.soundAtMs).slice(0, count)) {
      const { oldest } = spill.records;
      if (oldest === undefined || !this.all.has(spill.owned.ledger)) continue;
      spill.soundAtMs = this.context.clock.nowMs();
      const error = await this.topic.find(oldest).then(() => undefined, asLogError);
      const isLost = error?.kind === "corrupt" || error?.kind === "missing";
      if (!isLost || spill.records.oldest !== oldest || !this.all.has(spill.owned.ledger)) continue;
      this.writeAllAgain(error.message);
      return;
    }
  }

  /** What has taken one partition's records has most likely taken the others' too. */
  private writeAllAgain(why: string): void {
    const { clock, logger } = this.context;
    logger.warn(`the state of every spilled partition is written again, because ${why}`);
    for (const spill of this.all.values()) {
      if (!spill.hasStored && spill.records.oldest === undefined) continue;
      spill.startOver();
      this.want(spill, clock.nowMs());
    }
    this.context.wake();
  }
}
