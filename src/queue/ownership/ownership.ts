import type { Checkpoint, Spilled } from "../../core/checkpoint/checkpoint.js";
import { emptyCheckpoint } from "../../core/partition/ledger.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Recovery } from "../../core/partition/recovery.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import { backoffMs } from "../../core/policy.js";
import { Bell, sleep, within } from "../../log/clock.js";
import { isSameTopic, NO_TOPIC_ID, type TopicIdentity } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import { momentOf, type QueueContext, spawn } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";
import type { Restorer } from "../spilling/restorer.js";
import type { Inherited, Spills } from "../spilling/spills.js";
import { CommitReview } from "./commit-review.js";
import type { Committer } from "./committer.js";
import type { KnownCommits, SourcePartition } from "./known-commits.js";
import { type HandOver, LastCommit } from "./last-commit.js";
import { findOpenings, newEpoch, type Opening, type Taken, VANISHED } from "./opening.js";
import { OwnedPartition } from "./owned-partition.js";
import { Suspects } from "./suspects.js";
import type { TopicWatch } from "./topic-watch.js";

const RESTORE_RETRY_MS = 500;

/**
 * Turns the group's assignments into owned partitions. A partition that stays put is untouched. After a
 * break in membership, a partition survives if the stored checkpoint still has its term, which
 * proves that no other server has leased from it. It also survives if there is no commit any more,
 * since it is then all that is left.
 */
export class Ownership {
  private readonly owned = new Map<string, OwnedPartition>();
  private readonly suspects: Suspects;
  private readonly lastCommit: LastCommit;
  private readonly review: CommitReview;
  private readonly handOvers = new Map<OwnedPartition, Promise<boolean>>();
  /** The partitions whose state is being read from the state topic. */
  private readonly restoring = new Set<string>();
  private assigned = new Map<string, PartitionId>();
  /** Goes up whenever a commit that was read earlier may have become out of date. */
  private version = 0;
  private stopped = false;
  private unverified = 0;
  private readonly bell: Bell;

  constructor(
    private readonly context: QueueContext,
    private readonly ledgers: Pick<Ledgers, "recover" | "open" | "close">,
    private readonly watch: TopicWatch,
    private readonly known: KnownCommits,
    private readonly committer: Committer,
    private readonly spills: Spills,
    private readonly restorer: Restorer,
    private readonly copies: Pick<Copies, "findBelow">,
    work: HandOver,
    private readonly onTaken: () => void,
  ) {
    this.lastCommit = new LastCommit(context, ledgers, committer, spills, work);
    this.bell = new Bell(context.clock);
    const takeAfresh = (owned: OwnedPartition): void => {
      this.drop(owned);
      this.bell.ring();
    };
    this.suspects = new Suspects(context, known, takeAfresh);
    this.review = new CommitReview(context, watch, known, committer, this.owned, takeAfresh);
  }

  /** By name. */
  get partitions(): ReadonlyMap<string, OwnedPartition> {
    return this.owned;
  }

  /** Whether its partitions are all in service, and none is on its way out. */
  get isSettled(): boolean {
    return !this.stopped && this.handOvers.size === 0 && this.pending.length === 0;
  }

  /** False while any partition may belong to another server. */
  get isVerified(): boolean {
    return this.unverified === 0;
  }

  /** Assigned partitions that are not in service yet. */
  get pending(): PartitionId[] {
    return [...this.assigned].flatMap(([name, id]) => (this.owned.get(name)?.phase === "active" ? [] : [id]));
  }

  get assignedNames(): string[] {
    return [...this.assigned.keys()];
  }

  /** Resolves once the partitions that are no longer assigned have been handed over, or after `maxMs`. */
  async assign(partitions: readonly PartitionId[], maxMs: number): Promise<boolean> {
    const before = this.assigned;
    this.assigned = new Map(this.stopped ? [] : partitions.map((id) => [partitionName(id), id]));
    const removed = [...before.keys()].filter((name) => !this.assigned.has(name));
    for (const name of removed) this.context.problems.set(name, undefined);
    if (removed.length > 0) this.version++;
    if (removed.length > 0 || before.size !== this.assigned.size) {
      this.context.logger.info({ partitions: this.assigned.size, removed: removed.length }, "partitions assigned");
    }
    this.bell.ring();
    const leaving = [...this.owned.values()].filter(({ name }) => !this.assigned.has(name));
    const committed = await Promise.all(leaving.map((owned) => this.handOver(owned, maxMs)));
    return committed.every(Boolean);
  }

  lose(): void {
    this.version++;
    this.assigned = new Map();
    for (const owned of this.owned.values()) {
      if (owned.phase === "active") {
        owned.enter("unverified");
        this.unverified++;
      } else if (owned.phase !== "unverified") this.drop(owned);
    }
  }

  /** Lets go of the partitions whose topic has been made again, so that they are taken afresh. */
  dropReplacedTopics(): void {
    this.version++;
    for (const owned of this.owned.values()) {
      const topic = this.watch.topics.get(owned.topic);
      // With no id in it, the last checkpoint of a deleted topic would pass for one of its successor.
      if (topic === undefined ? owned.source.id === NO_TOPIC_ID : !isSameTopic(topic, owned.source)) this.drop(owned);
      else if (topic !== undefined && topic.id !== owned.source.id) {
        owned.source = topic;
        this.committer.storeAgain(owned);
      }
    }
    this.context.wake();
    this.bell.ring();
  }

  /** Its topic has been called missing. */
  suspect(owned: OwnedPartition): void {
    this.watch.hurry();
    this.suspects.add(owned);
  }

  noteLeaderEpoch(owned: OwnedPartition, leaderEpoch: number): void {
    owned.leaderEpoch = leaderEpoch;
    this.committer.storeAgain(owned);
  }

  /** Starts a partition again from `offset`, in a new epoch. The `kept` offsets, which are lower and in order, are read first. */
  restart(owned: OwnedPartition, offset: number, kept: readonly number[] = []): OwnedPartition {
    return this.replace(owned, this.afresh(owned, offset, kept));
  }

  /** Forgets all that a partition knows from `offset` on, in a new epoch. */
  cut(owned: OwnedPartition, offset: number): OwnedPartition {
    const { journal, progress } = owned.ledger;
    const moment = momentOf(this.context);
    const frame = {
      ...owned.ledger.frame(moment),
      epoch: newEpoch(this.context),
      edges: [Math.min(progress.floor, offset)],
    };
    const kept = this.ledgers.recover(owned, frame, moment, offset);
    kept.apply(journal.describeAll(moment));
    kept.lineUp(Infinity);
    owned.exposure.noteCut(offset);
    return this.replace(owned, kept);
  }

  private replace(owned: OwnedPartition, from: Recovery): OwnedPartition {
    const keys = owned.ledger.heldKeys.list();
    const unusedKeys = this.spills.of(owned).records.allKeys;
    this.drop(owned);
    const next = this.hold(owned, owned.source, from, { unusedKeys });
    next.ledger.heldKeys.hold(keys);
    next.exposure.inherit(owned.exposure, next.ledger.lineage.epoch);
    return next;
  }

  private afresh(id: SourcePartition, offset: number, kept: readonly number[]): Recovery {
    const from = this.recover(id, emptyCheckpoint(newEpoch(this.context), id.source.id, kept[0] ?? offset));
    kept.forEach((each, index) => void from.skip(each + 1, kept[index + 1] ?? offset));
    return from;
  }

  private recover(id: PartitionId, checkpoint: Checkpoint): Recovery {
    return this.ledgers.recover(id, checkpoint, momentOf(this.context));
  }

  /** Hands everything over. Resolves to whether every last checkpoint was committed. */
  stop(maxMs: number): Promise<boolean> {
    this.stopped = true;
    return this.assign([], maxMs);
  }

  /** Stops with no last commit, since what is in memory cannot be trusted. */
  abandon(): void {
    this.stopped = true;
    this.version++;
    this.bell.ring();
    for (const owned of this.owned.values()) {
      owned.enter("gone");
      this.committer.remove(owned);
      this.spills.remove(owned);
    }
    this.owned.clear();
  }

  async run(): Promise<void> {
    const { clock, random } = this.context;
    for (let failures = 0; !this.stopped; ) {
      failures = (await this.take()) ? 0 : failures + 1;
      if (clock.nowMs() >= this.review.dueAtMs) spawn(this.context, this.review.run());
      await this.bell.wait(
        failures === 0 ? this.review.dueAtMs - clock.nowMs() : backoffMs(KAFKA_BACKOFF, failures, random),
      );
    }
  }

  /** Takes what is assigned and not held. False if anything is left to try again. */
  private async take(): Promise<boolean> {
    const wanted: Taken[] = [];
    for (const [name, id] of this.assigned) {
      const source = this.watch.topics.get(id.topic);
      const phase = this.owned.get(name)?.phase ?? "unverified";
      if (source !== undefined && phase === "unverified" && !this.restoring.has(name)) wanted.push({ ...id, source });
    }
    if (wanted.length === 0) return true;
    const { version } = this;
    const openings = await findOpenings(this.context, this.known, this.watch, this.copies, wanted).catch(
      (error: unknown) => wanted.map((): Opening => ({ kind: "failed", error: asLogError(error) })),
    );
    if (version !== this.version) return false;
    const errors = wanted.map((taken, index) => {
      const error = this.open(taken, openings[index] as Opening);
      if (!this.restoring.has(partitionName(taken))) this.context.problems.set(partitionName(taken), error);
      return error;
    });
    this.context.wake();
    return errors.every((error) => error === undefined);
  }

  private open(taken: Taken, opening: Opening): LogError | undefined {
    if (opening.kind === "failed") return opening.error;
    const { context } = this;
    const kept = this.owned.get(partitionName(taken));
    if (kept !== undefined) {
      const { epoch, term } = kept.ledger.lineage;
      const isOwn =
        opening.kind === "checkpoint" && opening.checkpoint.epoch === epoch && opening.checkpoint.term === term;
      if (isOwn || opening.kind === "vanished") {
        kept.enter(isOwn ? "active" : "opening");
        this.unverified--;
        if (isOwn) return undefined;
        context.logger.warn({ partition: kept.name }, `${VANISHED}, so it is stored again`);
        this.committer.storeAgain(kept);
        return undefined;
      }
      this.drop(kept);
    }
    const { source } = taken;
    if (opening.kind === "checkpoint") {
      const { checkpoint } = opening;
      if (checkpoint.spilled === undefined) this.hold(taken, source, this.recover(taken, checkpoint));
      else spawn(context, this.restore(taken, checkpoint, checkpoint.spilled));
      return undefined;
    }
    const { offset, notice } = opening;
    if (notice !== undefined) {
      const { text, ...counts } = notice;
      context.logger.warn({ partition: partitionName(taken), offset, ...counts }, text);
    }
    const copied = (opening.kind === "offset" && opening.kept) || [];
    const owned = this.hold(taken, source, this.afresh(taken, offset, copied));
    owned.exposure.hasCopies = copied.length > 0;
    if (opening.kind === "vanished") owned.leaderEpoch = opening.leaderEpoch;
    return undefined;
  }

  /** Takes a spilled partition. If that fails, it is taken afresh a little later. */
  private async restore(taken: Taken, checkpoint: Checkpoint, spilled: Spilled): Promise<void> {
    const { context, version } = this;
    const name = partitionName(taken);
    const isWanted = (): boolean => version === this.version;
    this.restoring.add(name);
    const found = await this.restorer.restore(taken, checkpoint, spilled, isWanted);
    if (isWanted()) {
      context.problems.set(name, found instanceof LogError ? found : undefined);
      if (found instanceof LogError) await sleep(context.clock, RESTORE_RETRY_MS);
      else this.hold(taken, taken.source, found.recovery, found);
    }
    this.restoring.delete(name);
    this.bell.ring();
  }

  private hold(id: PartitionId, source: TopicIdentity, from: Recovery, inherited: Inherited = {}): OwnedPartition {
    const owned = new OwnedPartition(this.ledgers.open(id, from, this.context.clock.nowMs()), source);
    owned.leaderEpoch = from.checkpoint.trailer?.leaderEpoch;
    owned.exposure.hasCopies = from.checkpoint.trailer?.hasCopies ?? false;
    this.owned.set(owned.name, owned);
    this.spills.add(owned, inherited);
    this.committer.add(owned);
    this.onTaken();
    this.context.wake();
    return owned;
  }

  private handOver(owned: OwnedPartition, maxMs: number): Promise<boolean> {
    const done =
      this.handOvers.get(owned) ??
      this.lastCommit.make(owned, maxMs).finally(() => {
        this.handOvers.delete(owned);
        this.drop(owned);
        this.bell.ring();
        this.context.wake();
      });
    this.handOvers.set(owned, done);
    // A hand-over that began earlier may have been given more time than there is now.
    return within(this.context.clock, maxMs, done).then(Boolean);
  }

  private drop(owned: OwnedPartition): void {
    if (owned.phase === "gone") return;
    if (owned.phase === "unverified") this.unverified--;
    owned.enter("gone");
    for (const hold of this.ledgers.close(owned.ledger)) hold.end("lost", this.context.clock.nowMs());
    this.owned.delete(owned.name);
    this.committer.remove(owned);
    this.spills.remove(owned);
    this.context.problems.set(owned.name, undefined);
    this.context.problems.set(`${owned.name} again`, undefined);
    this.context.wake();
  }
}
