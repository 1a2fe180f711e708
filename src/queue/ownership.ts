import type { Entry } from "../core/entry.js";
import { expireEarlierLeases, holdKeys, leasedKeys } from "../core/intervention.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { backoffMs } from "../core/policy.js";
import type { Settler } from "../core/settler.js";
import { restore, snapshot } from "../core/snapshot.js";
import type { Stream } from "../core/stream.js";
import { Bell } from "./clock.js";
import type { Committer } from "./committer.js";
import { Holding } from "./holding.js";
import { asLogError, type LogError } from "./log.js";
import { findOpenings, freshLedger, type Opening, type Taken } from "./opening.js";
import { momentOf, type QueueContext } from "./queue-context.js";
import { KAFKA_BACKOFF } from "./surroundings.js";
import type { TopicWatch } from "./topic-watch.js";

const IDLE_MS = 60_000;

/**
 * Turns the group's assignments into holdings. A partition that stays put is untouched. After a
 * break in membership, a holding survives if the stored checkpoint still has its term, which
 * proves that no other server has leased from it.
 */
export class Ownership {
  readonly holdings = new Map<string, Holding>();
  private assigned = new Map<string, PartitionId>();
  /** Goes up whenever a commit that was read earlier may have become out of date. */
  private version = 0;
  private readonly withHeldKeys = new Set<Holding>();
  private stopped = false;
  private unverified = 0;
  private readonly bell: Bell;

  constructor(
    private readonly context: QueueContext,
    private readonly watch: TopicWatch,
    private readonly settler: Settler,
    private readonly committer: Committer,
    /** Follows a live lease whose partition is being handed over. */
    private readonly moved: (entry: Entry, stream: Stream) => void,
  ) {
    this.bell = new Bell(context.clock);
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
      if (topic !== undefined && topic.id !== holding.ledger.lineage.topicId) this.drop(holding);
    }
    this.bell.ring();
  }

  /** Starts a holding again from `offset`, in a new epoch. */
  restart(holding: Holding, offset: number): Holding {
    const keys = leasedKeys(holding.ledger);
    this.drop(holding);
    const next = new Holding(freshLedger(this.context, holding, holding.ledger.lineage.topicId, offset));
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
    for (let failures = 0; !this.stopped; ) {
      failures = (await this.take()) ? 0 : failures + 1;
      await this.bell.wait(failures === 0 ? IDLE_MS : backoffMs(KAFKA_BACKOFF, failures, this.context.random));
    }
  }

  /** Takes what is assigned and not held. False if anything is left to try again. */
  private async take(): Promise<boolean> {
    const wanted: Taken[] = [];
    for (const [name, id] of this.assigned) {
      const watched = this.watch.topics.get(id.topic);
      const phase = this.holdings.get(name)?.phase ?? "unverified";
      if (watched !== undefined && phase === "unverified") wanted.push({ ...id, watched });
    }
    if (wanted.length === 0) return true;
    const { version } = this;
    const openings = await findOpenings(this.context, wanted).catch((error: unknown) =>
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
      if (opening.kind === "checkpoint" && opening.checkpoint.epoch === epoch && opening.checkpoint.term === term) {
        kept.phase = "active";
        this.unverified--;
        return undefined;
      }
      this.drop(kept);
    }
    const ledger =
      opening.kind === "checkpoint"
        ? restore(context.board, taken, opening.checkpoint, momentOf(context))
        : freshLedger(context, taken, taken.watched.id, opening.offset);
    this.hold(new Holding(ledger));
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
