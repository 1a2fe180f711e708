import { encodeCopyKey } from "../../core/checkpoint/copy-record.js";
import { Bell } from "../../log/clock.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { type Committer, MAX_COMMIT_WAIT_MS } from "../ownership/committer.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { CopyIndex } from "../spilling/copy-index.js";
import { type Copies, isStale } from "./copies.js";

const TICK_MS = 1000;
/** After a round that has found all that it may take. */
const BUSY_TICK_MS = 20;
/** While a queue has copies, the state topic is read this often, to notice if they are lost. */
const SYNC_MS = 5000;
/** For all partitions together, in one round. */
const MOST_VISITED = 100_000;
const MOST_REMOVED = 10_000;

/** Where the search of one partition's copies stands, and what things were like when it last started from the bottom. */
interface Search {
  next: number;
  readonly index: CopyIndex;
  readonly version: number;
  readonly doneOffsets: number;
}

/** Removes the copies of a queue's finished messages, once Kafka has the commit of their finishes. */
export class CopyRemover {
  private readonly searches = new WeakMap<OwnedPartition, Search>();
  private readonly bell: Bell;
  private syncAtMs = -Infinity;
  private isStopped = false;

  constructor(
    private readonly context: QueueContext,
    private readonly copies: Copies,
    private readonly partitions: ReadonlyMap<string, OwnedPartition>,
    private readonly committer: Pick<Committer, "confirm" | "storeAgain">,
  ) {
    this.bell = new Bell(context.clock);
  }

  async run(): Promise<void> {
    while (!this.isStopped) await this.bell.wait((await this.round()) ? BUSY_TICK_MS : TICK_MS);
  }

  stop(): void {
    this.isStopped = true;
    this.bell.ring();
  }

  /** Resolves to whether there is more to remove. */
  private async round(): Promise<boolean> {
    const { copies } = this;
    const { clock } = this.context;
    const { follower } = copies.topic;
    const some = [...this.partitions.values()].filter(
      (owned) => owned.phase === "active" && (owned.exposure.hasCopies || copies.indexOf(owned) !== undefined),
    );
    if (some.length === 0) return false;
    if (clock.nowMs() >= this.syncAtMs || some.some(({ exposure }) => !exposure.knowsCopies)) {
      if ((await follower.sync().catch(asLogError)) instanceof LogError) return false;
      for (const { exposure } of some) exposure.knowsCopies = true;
      this.syncAtMs = clock.nowMs() + SYNC_MS;
    }
    const found = await Promise.all(some.map((owned) => this.findRemovable(owned, some.length)));
    const keys = found.flatMap((offsets, at) =>
      offsets.map((offset) => encodeCopyKey(copies.keyOf(some[at] as OwnedPartition, offset))),
    );
    if (keys.length === 0 || this.isStopped) return false;
    const error = await copies.topic.removeCopies(keys).catch(asLogError);
    if (error instanceof LogError) for (const owned of some) this.searches.delete(owned);
    return error === undefined && found.some(({ length }) => length >= Math.floor(MOST_REMOVED / some.length));
  }

  private async findRemovable(owned: OwnedPartition, partitionCount: number): Promise<number[]> {
    const { copies, committer } = this;
    const { exposure, ledger } = owned;
    const index = copies.indexOf(owned);
    if (owned.phase !== "active") return [];
    if (exposure.hasCopies !== (index !== undefined) && (index !== undefined || copies.topic.follower.isCurrent)) {
      exposure.hasCopies = index !== undefined;
      committer.storeAgain(owned);
      this.context.wake();
    }
    if (index === undefined) return [];
    const { finished } = ledger.progress;
    const doneOffsets = finished.floor + finished.countAboveFloor;
    let search = this.searches.get(owned);
    if (search?.index !== index || search.next === Infinity) {
      if (search?.index === index && search.version === index.version && search.doneOffsets === doneOffsets) return [];
      search = { next: 0, index, version: index.version, doneOffsets };
      this.searches.set(owned, search);
    }
    const removable: number[] = [];
    let highestFinished = -1;
    let offset = index.next(search.next);
    for (
      let left = MOST_VISITED / partitionCount;
      offset < Infinity && left > 0;
      left--, offset = index.next(offset + 1)
    ) {
      if (removable.length >= MOST_REMOVED / partitionCount) break;
      if (finished.has(offset)) highestFinished = offset;
      if (highestFinished === offset || isStale(owned, index, offset)) removable.push(offset);
    }
    search.next = offset;
    if (removable.length === 0 || (await committer.confirm(owned, highestFinished, MAX_COMMIT_WAIT_MS)))
      return removable;
    this.searches.delete(owned);
    // The commit can move on while the state topic takes no records.
    return removable.filter((each) => each < (owned.committedOffset ?? 0));
  }
}
