import { MIN_CHECKPOINT_CHARS, padCheckpoint } from "../../core/checkpoint/checkpoint.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Rules } from "../../core/partition/rules.js";
import { backoffMs } from "../../core/policy.js";
import type { Group } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import { type QueueContext, spawn } from "../queue-context.js";
import type { Prepared } from "../spilling/spill.js";
import type { Spills } from "../spilling/spills.js";
import type { KnownCommits } from "./known-commits.js";
import type { OwnedPartition } from "./owned-partition.js";

const COMMIT_INTERVAL_MS = 100;
/** How long a call waits for its change to be committed. */
export const MAX_COMMIT_WAIT_MS = 10_000;

interface Waiter {
  readonly offset: number;
  /** Only a later round counts, and only a later snapshot can have the finish. */
  readonly afterRound: number;
  readonly afterSnapshot: number;
  resolve(committed: boolean): void;
}

/**
 * Stores checkpoints, one round at a time: at once when idle, once per interval when busy, and
 * sooner when someone waits. A round that fails is never resent; the next takes a new snapshot.
 * A partition that waits for the state topic is left out, and has a round of its own as soon as that is done.
 *
 * Before anything is leased, one commit is padded to the full length, to learn the broker's limit
 * while no finish depends on it.
 */
export class Committer {
  private readonly partitions = new Map<Ledger, OwnedPartition>();
  private readonly waiters = new Map<OwnedPartition, Set<Waiter>>();
  private readonly limitWaiters = new Map<OwnedPartition, () => void>();
  private limitKnown = false;
  private round = 0;
  private busy = false;
  private failures = 0;
  private notBeforeMs = -Infinity;

  constructor(
    private readonly context: QueueContext,
    private readonly ledgers: Pick<Ledgers, "changed" | "markChanged">,
    private readonly rules: Pick<Rules, "checkpointChars" | "limitCheckpoints">,
    private readonly group: Pick<Group, "commit">,
    private readonly known: KnownCommits,
    private readonly spills: Pick<Spills, "of" | "prepare" | "released">,
  ) {}

  add(owned: OwnedPartition): void {
    this.partitions.set(owned.ledger, owned);
    this.ledgers.markChanged(owned.ledger, true);
  }

  remove(owned: OwnedPartition): void {
    this.partitions.delete(owned.ledger);
    this.ledgers.markChanged(owned.ledger, false);
    // With nothing left to commit, no later round would clear it.
    if (this.ledgers.changed.size === 0) this.context.problems.set("commit", undefined);
    this.endWaits(owned);
  }

  /** Resolves once it is known what fits in a checkpoint, or the partition is gone. Undefined if that is known now. */
  learnLimit(owned: OwnedPartition): Promise<void> | undefined {
    return this.limitKnown ? undefined : new Promise((resolve) => this.limitWaiters.set(owned, resolve));
  }

  /** Something that is stored beside the ledger's own state has changed. */
  storeAgain(owned: OwnedPartition): void {
    this.ledgers.markChanged(owned.ledger, true);
  }

  /** Whether a commit taken from now on, with every finish up to `offset` in it, is confirmed in time. -1 asks for none. */
  confirm(owned: OwnedPartition, offset: number, maxMs: number): Promise<boolean> {
    if (!this.partitions.has(owned.ledger)) return Promise.resolve(false);
    return new Promise((resolve) => {
      const waiters = this.waiters.get(owned) ?? new Set();
      const cancel = this.context.clock.after(maxMs, () => waiter.resolve(false));
      const waiter: Waiter = {
        offset,
        afterRound: this.round,
        afterSnapshot: this.spills.of(owned).snapshot,
        resolve: (committed) => {
          cancel();
          waiters.delete(waiter);
          if (waiters.size === 0) this.waiters.delete(owned);
          resolve(committed);
        },
      };
      this.waiters.set(owned, waiters.add(waiter));
      this.ledgers.markChanged(owned.ledger, true);
      this.context.wake();
    });
  }

  /**
   * Has the checkpoints say whether the control topic is in use, where they are out of date. Resolves to whether
   * Kafka confirmed all of them in time.
   */
  async recordControlUse(maxMs: number): Promise<boolean> {
    const { isInUse } = this.context.control;
    const outdated = [...this.partitions.values()].filter((owned) => owned.committedControlInUse !== isInUse);
    return (await Promise.all(outdated.map((owned) => this.confirm(owned, -1, maxMs)))).every(Boolean);
  }

  /** Starts a round if one is due. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    const { changed } = this.ledgers;
    if (this.busy || changed.size === 0) return Infinity;
    const early = this.failures === 0 && this.waiters.size > 0;
    const isAll = early || nowMs >= this.notBeforeMs;
    const { released } = this.spills;
    if (!isAll && (this.failures > 0 || released.size === 0)) return this.notBeforeMs;
    const due: [OwnedPartition, Prepared][] = [];
    for (const owned of isAll ? [...changed].flatMap((ledger) => this.partitions.get(ledger) ?? []) : [...released]) {
      if (owned.phase === "unverified" || owned.isSuspect || (!this.limitKnown && due.length > 0)) continue;
      const prepared = this.spills.prepare(owned);
      this.ledgers.markChanged(owned.ledger, prepared?.isBehind ?? false);
      if (prepared !== undefined) due.push([owned, prepared]);
      else this.context.wake();
    }
    if (isAll && due.length === 0 && changed.size === 0) this.notBeforeMs = nowMs + COMMIT_INTERVAL_MS;
    if (due.length > 0) spawn(this.context, this.commit(due, nowMs, isAll));
    return due.length > 0 || isAll ? Infinity : this.notBeforeMs;
  }

  private async commit(due: readonly [OwnedPartition, Prepared][], startedMs: number, isAll: boolean): Promise<void> {
    const { counters, problems, clock, random, control } = this.context;
    const controlInUse = control.isInUse;
    const round = ++this.round;
    const probing = !this.limitKnown;
    const commits = due.map(([owned, prepared]) => {
      const { topic, partition, leaderEpoch } = owned;
      const metadata = probing ? padCheckpoint(prepared.metadata, this.rules.checkpointChars) : prepared.metadata;
      return { topic, partition, offset: prepared.offset, metadata, owned, leaderEpoch, prepared };
    });
    this.busy = true;
    const results = await this.group.commit(commits);
    this.busy = false;
    counters.timings.commit.observe(clock.nowMs() - startedMs);

    let problem: LogError | undefined;
    commits.forEach(({ owned, offset, metadata, leaderEpoch, prepared }, index) => {
      const error = results[index];
      if (!this.partitions.has(owned.ledger)) return;
      if (error !== undefined || probing || controlInUse !== control.isInUse)
        this.ledgers.markChanged(owned.ledger, true);
      if (error === undefined) {
        this.limitKnown = true;
        this.known.note(owned, { offset, leaderEpoch });
        owned.committedControlInUse = controlInUse;
        this.confirmed(owned, round, prepared);
      } else if (error.kind === "too-large") problem = this.lowerLimit(metadata.length) ?? problem;
      else problem = error;
      // A deleted partition takes no more commits, so there is nothing to wait for. Its topic's others may still be there.
      if (error?.kind === "missing") this.endWaits(owned);
    });
    if (probing && this.limitKnown) for (const resolve of this.limitWaiters.values()) resolve();
    // A rebalance fences commits for a moment as a matter of course.
    problems.set("commit", problem?.kind === "fenced" ? undefined : problem);
    this.failures = problem === undefined ? 0 : this.failures + 1;
    if (problem !== undefined) this.notBeforeMs = clock.nowMs() + backoffMs(KAFKA_BACKOFF, this.failures, random);
    else if (isAll) this.notBeforeMs = probing ? startedMs : startedMs + COMMIT_INTERVAL_MS;
    this.context.wake();
  }

  /** The group has a new generation, so a fenced round need not sit out its backoff. */
  retryNow(): void {
    this.failures = 0;
    this.notBeforeMs = -Infinity;
  }

  private endWaits(owned: OwnedPartition): void {
    for (const waiter of this.waiters.get(owned) ?? []) waiter.resolve(false);
    this.limitWaiters.get(owned)?.();
    this.limitWaiters.delete(owned);
  }

  private confirmed(owned: OwnedPartition, round: number, prepared: Prepared): void {
    const { offset, snapshot, completeBelow } = prepared;
    owned.committedOffset = offset;
    prepared.confirmed();
    if (owned.phase === "opening") owned.enter("active");
    for (const waiter of this.waiters.get(owned) ?? []) {
      const hasFinish = waiter.offset < offset || (waiter.afterSnapshot < snapshot && waiter.offset < completeBelow);
      if (waiter.afterRound < round && hasFinish) waiter.resolve(true);
    }
  }

  private lowerLimit(refusedChars: number): LogError | undefined {
    const { logger } = this.context;
    if (refusedChars <= MIN_CHECKPOINT_CHARS) {
      return new LogError(
        "refused",
        `Kafka's offset.metadata.max.bytes is under ${MIN_CHECKPOINT_CHARS}, too low for a checkpoint: raise it`,
      );
    }
    const chars = Math.max(MIN_CHECKPOINT_CHARS, Math.floor(refusedChars * 0.75));
    if (chars >= this.rules.checkpointChars) return undefined;
    this.rules.limitCheckpoints(chars);
    this.limitKnown = false;
    logger.warn(
      { refusedChars, chars },
      "Kafka's offset.metadata.max.bytes is lower than usual, so checkpoints are kept shorter",
    );
    return undefined;
  }
}
