import { cutCheckpoint } from "../../core/checkpoint/checkpoint.js";
import type { Stream } from "../../core/lease/stream.js";
import type { Entry } from "../../core/partition/entry.js";
import { expireEarlierLeases, holdKeys, leasedKeys } from "../../core/partition/intervention.js";
import type { Ledger } from "../../core/partition/ledger.js";
import { restore, snapshot } from "../../core/partition/snapshot.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import { backoffMs } from "../../core/policy.js";
import type { Settler } from "../../core/scheduling/settler.js";
import { Bell } from "../../log/clock.js";
import { isSameTopic, NO_TOPIC_ID } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import { momentOf, type QueueContext } from "../queue-context.js";
import type { Committer } from "./committer.js";
import type { KnownCommits } from "./known-commits.js";
import { findOpenings, freshLedger, newEpoch, type Opening, type Taken, VANISHED } from "./opening.js";
import { Holding } from "./owned-partition.js";
import { Suspects } from "./suspects.js";
import type { TopicWatch } from "./topic-watch.js";

/** How often the group's commits are read, to notice any that have vanished and to know other replicas' positions. */
const REVIEW_MS = 60_000;
/** With no topic ids, a commit that has vanished is the only sign that its topic has been made again. */
const REVIEW_WITHOUT_IDS_MS = 5000;

/**
 * Turns the group's assignments into holdings. A partition that stays put is untouched. After a
 * break in membership, a holding survives if the stored checkpoint still has its term, which
 * proves that no other server has leased from it. It also survives if there is no commit any more,
 * since it is then all that is left.
 */
export class Ownership {
  readonly holdings = new Map<string, Holding>();
  readonly suspects: Suspects;
  private assigned = new Map<string, PartitionId>();
  /** Goes up whenever a commit that was read earlier may have become out of date. */
  private version = 0;
  private readonly withHeldKeys = new Set<Holding>();
  private stopped = false;
  private unverified = 0;
  private reviewedAtMs: number;
  private readonly bell: Bell;

  constructor(
    private readonly context: QueueContext,
    private readonly watch: TopicWatch,
    private readonly known: KnownCommits,
    private readonly settler: Settler,
    private readonly committer: Committer,
    /** Follows a live lease whose partition is being handed over. */
    private readonly moved: (entry: Entry, stream: Stream) => void,
  ) {
    this.bell = new Bell(context.clock);
    this.suspects = new Suspects(context, known, (holding) => {
      this.drop(holding);
      this.bell.ring();
    });
    this.reviewedAtMs = context.clock.nowMs();
  }

  /** False while any holding may belong to another server. */
  get isVerified(): boolean {
    return this.unverified === 0;
  }

  /** Assigned partitions that are not in service yet. */
  get pending(): PartitionId[] {
    return [...this.assigned].flatMap(([name, id]) => (this.holdings.get(name)?.phase === "active" ? [] : [id]));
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
    const leaving = [...this.holdings.values()].filter(({ name }) => !this.assigned.has(name));
    const committed = await Promise.all(leaving.map((holding) => this.handOver(holding, maxMs)));
    return committed.every(Boolean);
  }

  lose(): void {
    this.version++;
    this.assigned = new Map();
    for (const holding of this.holdings.values()) {
      if (holding.phase === "active") {
        holding.phase = "unverified";
        this.unverified++;
      } else if (holding.phase !== "unverified") this.drop(holding);
    }
  }

  /** Lets go of the holdings whose topic has been made again, so that they are taken afresh. */
  dropReplacedTopics(): void {
    this.version++;
    for (const holding of this.holdings.values()) {
      const topic = this.watch.topics.get(holding.topic);
      // With no id in it, the last checkpoint of a deleted topic would pass for one of its successor.
      if (topic === undefined ? holding.source.id === NO_TOPIC_ID : !isSameTopic(topic, holding.source))
        this.drop(holding);
      else if (topic !== undefined && topic.id !== holding.source.id) {
        holding.source = topic;
        this.context.board.changed.add(holding.ledger);
      }
    }
    this.context.wake();
    this.bell.ring();
  }

  /** Starts a holding again from `offset`, in a new epoch. */
  restart(holding: Holding, offset: number): Holding {
    return this.replace(holding, () => freshLedger(this.context, holding, holding.source.id, offset));
  }

  /** Forgets all that a holding knows from `offset` on, in a new epoch. */
  cut(holding: Holding, offset: number): Holding {
    const { context } = this;
    const moment = momentOf(context);
    const kept = cutCheckpoint(snapshot(holding.ledger, moment, false), offset);
    return this.replace(holding, () => restore(context.board, holding, { ...kept, epoch: newEpoch(context) }, moment));
  }

  private replace(holding: Holding, createLedger: () => Ledger): Holding {
    const keys = leasedKeys(holding.ledger);
    this.drop(holding);
    const next = new Holding(createLedger(), holding.source);
    holdKeys(next.ledger, keys);
    if (keys.length > 0) this.withHeldKeys.add(next);
    this.hold(next);
    return next;
  }

  /** Returns when to be called again at the latest. */
  expireHeldKeys(nowMs: number): number {
    let nextMs = Infinity;
    for (const holding of this.withHeldKeys) {
      const ownMs =
        holding.phase === "gone" || holding.phase === "leaving" ? Infinity : expireEarlierLeases(holding.ledger, nowMs);
      if (ownMs === Infinity) this.withHeldKeys.delete(holding);
      nextMs = Math.min(nextMs, ownMs);
    }
    return nextMs;
  }

  /** Hands everything over. Resolves to whether every last checkpoint was committed. */
  stop(maxMs: number): Promise<boolean> {
    this.stopped = true;
    return this.assign([], maxMs);
  }

  async run(): Promise<void> {
    const { clock, random } = this.context;
    for (let failures = 0; !this.stopped; ) {
      failures = (await this.take()) ? 0 : failures + 1;
      if (clock.nowMs() >= this.reviewAtMs) void this.review();
      await this.bell.wait(
        failures === 0 ? this.reviewAtMs - clock.nowMs() : backoffMs(KAFKA_BACKOFF, failures, random),
      );
    }
  }

  private get reviewAtMs(): number {
    const lacksIds = [...this.watch.topics.values()].some(({ id }) => id === NO_TOPIC_ID);
    return this.reviewedAtMs + (lacksIds ? REVIEW_WITHOUT_IDS_MS : REVIEW_MS);
  }

  private async review(): Promise<void> {
    const { clock, board, logger } = this.context;
    this.reviewedAtMs = clock.nowMs();
    const { partitions } = this.watch;
    const committed = partitions.map((id) => {
      const holding = this.holdings.get(partitionName(id));
      return holding?.committedOffset === undefined ? undefined : holding;
    });
    const commits = await this.known.read(partitions).catch(asLogError);
    if (commits instanceof LogError) return;
    const bare = committed.filter(
      (holding, index): holding is Holding => holding?.phase === "active" && commits[index] === undefined,
    );
    for (const holding of bare) {
      if (holding.source.id === NO_TOPIC_ID) this.drop(holding);
      else {
        logger.warn({ partition: holding.name }, `${VANISHED}, so it is stored again`);
        board.changed.add(holding.ledger);
      }
    }
    if (bare.length === 0) return;
    this.context.wake();
    this.bell.ring();
  }

  /** Takes what is assigned and not held. False if anything is left to try again. */
  private async take(): Promise<boolean> {
    const wanted: Taken[] = [];
    for (const [name, id] of this.assigned) {
      const source = this.watch.topics.get(id.topic);
      const phase = this.holdings.get(name)?.phase ?? "unverified";
      if (source !== undefined && phase === "unverified") wanted.push({ ...id, source });
    }
    if (wanted.length === 0) return true;
    const { version } = this;
    const openings = await findOpenings(this.context, this.known, this.watch, wanted).catch((error: unknown) =>
      wanted.map((): Opening => ({ kind: "failed", error: asLogError(error) })),
    );
    if (version !== this.version) return false;
    const errors = wanted.map((taken, index) => {
      const error = this.open(taken, openings[index] as Opening);
      this.context.problems.set(partitionName(taken), error);
      return error;
    });
    this.context.wake();
    return errors.every((error) => error === undefined);
  }

  private open(taken: Taken, opening: Opening): LogError | undefined {
    if (opening.kind === "failed") return opening.error;
    const { context } = this;
    const kept = this.holdings.get(partitionName(taken));
    if (kept !== undefined) {
      const { epoch, term } = kept.ledger.lineage;
      const isOwn =
        opening.kind === "checkpoint" && opening.checkpoint.epoch === epoch && opening.checkpoint.term === term;
      if (isOwn || opening.kind === "vanished") {
        kept.phase = isOwn ? "active" : "opening";
        this.unverified--;
        if (isOwn) return undefined;
        context.logger.warn({ partition: kept.name }, `${VANISHED}, so it is stored again`);
        context.board.changed.add(kept.ledger);
        return undefined;
      }
      this.drop(kept);
    }
    const { source } = taken;
    if (opening.kind === "checkpoint") {
      const holding = new Holding(restore(context.board, taken, opening.checkpoint, momentOf(context)), source);
      holding.leaderEpoch = opening.checkpoint.trailer?.leaderEpoch;
      this.hold(holding);
      return undefined;
    }
    const { offset, notice } = opening;
    if (notice !== undefined) {
      const { text, ...counts } = notice;
      context.logger.warn({ partition: partitionName(taken), offset, ...counts }, text);
    }
    const holding = new Holding(freshLedger(context, taken, source.id, offset), source);
    if (opening.kind === "vanished") holding.leaderEpoch = opening.leaderEpoch;
    this.hold(holding);
    return undefined;
  }

  private hold(holding: Holding): void {
    this.holdings.set(holding.name, holding);
    this.committer.add(holding);
    this.context.wake();
  }

  private async handOver(holding: Holding, maxMs: number): Promise<boolean> {
    if (holding.phase === "unverified") {
      this.drop(holding);
      return false;
    }
    if (holding.phase !== "leaving") {
      holding.lastCheckpoint = snapshot(holding.ledger, momentOf(this.context), true);
      holding.phase = "leaving";
      this.settler.close(holding.ledger, this.moved);
    }
    const committed = await this.committer.confirm(holding, -1, maxMs);
    this.drop(holding);
    return committed;
  }

  private drop(holding: Holding): void {
    if (holding.phase === "gone") return;
    if (holding.phase === "unverified") this.unverified--;
    this.settler.close(holding.ledger);
    holding.phase = "gone";
    this.holdings.delete(holding.name);
    this.committer.remove(holding);
    this.context.problems.set(holding.name, undefined);
    this.context.problems.set(`${holding.name} again`, undefined);
    this.context.wake();
  }
}
