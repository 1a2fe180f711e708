import { encodeCopy, encodeCopyKey } from "../../core/checkpoint/copy-record.js";
import { backoffMs } from "../../core/policy.js";
import { Bell, sleep } from "../../log/clock.js";
import type { Reader } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { Problems } from "../../log/problems.js";
import type { Committer } from "../ownership/committer.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import { type Copies, originOf } from "./copies.js";
import { CopyWalk } from "./copy-walk.js";

/** Reading one copy back brings all that were written with it. */
const MAX_WRITE_BYTES = 256 * 1024;
const MIN_WRITE_BYTES = 16 * 1024;
/** Every server keeps track of every copy. */
const MAX_COPIES = 10_000_000;
/** After a walk, a partition rests for this long, and for a millisecond for each so many messages that it visited. */
const REST = { leastMs: 50, messagesPerMs: 200 };
const FAILURE_BACKOFF = { initialMs: 200, maxMs: 4000, multiplier: 2 };
/** A message that the state topic has refused as too large is tried again after this long. It remembers this many. */
const TOO_LARGE_MS = 60_000;
const MAX_TOO_LARGE = 1000;
const FLUSH_POLL_MS = 10;
const FAULT_CHECK_MS = 1000;
const MAX_IDLE_MS = 3_600_000;

interface Task {
  walk: CopyWalk | undefined;
  notBeforeMs: number;
  failures: number;
  /** The offsets that were too large, and when they are next tried. */
  readonly tooLarge: Map<number, LogError>;
  largeAtMs: number;
  /** The most messages that a walk has found gone, which has been logged. */
  gone: number;
}

interface Pending {
  readonly walk: CopyWalk;
  readonly offset: number;
  readonly record: readonly [key: string, value: Uint8Array];
}

/**
 * Copies to the state topic the open messages that retention may remove: at once if one is to wait for half of
 * `retention.ms`, and otherwise when it is that old. It has one write out at a time, which partitions share.
 */
export class Copier {
  /** Kept apart from the queue's, since work goes on meanwhile. */
  readonly problems: Problems;
  private readonly tasks = new WeakMap<OwnedPartition, Task>();
  /** Those that have a walk to make, the least recently served first. */
  private readonly due = new Set<OwnedPartition>();
  private readonly bell: Bell;
  private reader: Reader | undefined;
  private isStopped = false;

  constructor(
    private readonly context: QueueContext,
    private readonly copies: Copies,
    private readonly committer: Pick<Committer, "storeAgain">,
    private readonly shareBytes: () => number,
  ) {
    this.problems = new Problems(context.logger);
    this.bell = new Bell(context.clock);
  }

  /** Its retention has become known, or has changed. */
  follow(owned: OwnedPartition): void {
    const { longWaits } = owned.ledger.stayers;
    if (!this.tasks.has(owned))
      this.tasks.set(owned, {
        walk: undefined,
        notBeforeMs: -Infinity,
        failures: 0,
        tooLarge: new Map(),
        largeAtMs: 0,
        gone: 0,
      });
    longWaits.watch(Math.max(1, owned.exposure.retentionMs / 2), () => {
      this.due.add(owned);
      this.bell.ring();
    });
    if (owned.exposure.retentionMs < Infinity) longWaits.add([0, Infinity]);
  }

  /** It is known afresh which of its offsets are old. Copies that have been lost are made again too. */
  review({ exposure, ledger }: OwnedPartition): void {
    const { longWaits } = ledger.stayers;
    if (exposure.hasCopies || longWaits.hasSeenAny) longWaits.add([0, Infinity]);
    else if (exposure.oldBelow > ledger.progress.floor) longWaits.add([0, exposure.oldBelow]);
  }

  /** Before a hand-over, after which no server may have the partition for long. Undefined if there is nothing to wait for. */
  flush(owned: OwnedPartition, maxMs: number): Promise<void> | undefined {
    const { clock } = this.context;
    const task = this.tasks.get(owned);
    const untilMs = clock.nowMs() + maxMs;
    const isWaiting = (): boolean => isUnderWay(owned, task) && !this.isStopped && clock.nowMs() < untilMs;
    if (!isWaiting()) return undefined;
    this.bell.ring();
    return (async (): Promise<void> => {
      while (isWaiting()) await sleep(clock, FLUSH_POLL_MS);
    })();
  }

  async run(): Promise<void> {
    const { clock } = this.context;
    while (!this.isStopped) {
      const nextMs = await this.round();
      if (nextMs > clock.nowMs()) await this.bell.wait(Math.min(MAX_IDLE_MS, nextMs - clock.nowMs()));
      else await new Promise<void>((resolve) => clock.soon(resolve));
    }
  }

  stop(): void {
    this.isStopped = true;
    this.bell.ring();
    this.reader?.close();
  }

  /** One step of each walk that is due, until they fill a write. Resolves to the time of the next round. */
  private async round(): Promise<number> {
    const { context, copies } = this;
    const maxBytes = Math.floor(Math.min(MAX_WRITE_BYTES, Math.max(MIN_WRITE_BYTES, this.shareBytes() / 8)));
    const reader = (): Reader => {
      if (this.isStopped) throw new LogError("unreachable", "the queue is stopping");
      this.reader ??= context.log.openReader(() => MAX_WRITE_BYTES);
      return this.reader;
    };
    const pending: Pending[] = [];
    let bytes = 0;
    for (const owned of [...this.due]) {
      const task = this.tasks.get(owned) as Task;
      if (bytes >= maxBytes || this.isStopped) break;
      if (isOver(owned) || context.clock.nowMs() < notBeforeMs(owned, task)) continue;
      if (task.walk === undefined && task.tooLarge.size > 0 && context.clock.nowMs() >= task.largeAtMs) {
        task.tooLarge.clear();
        owned.ledger.stayers.longWaits.add([0, Infinity]);
      }
      task.walk ??= new CopyWalk(context, copies, owned, task.tooLarge);
      const { walk } = task;
      const messages = await walk.step(reader, maxBytes);
      const origin = originOf(owned);
      for (const message of isOver(owned) ? [] : messages) {
        const { offset } = message;
        const value = encodeCopy(origin, message);
        pending.push({ walk, offset, record: [encodeCopyKey(copies.keyOf(owned, offset)), value] });
        bytes += value.length;
      }
      this.due.delete(owned);
      this.due.add(owned);
    }
    if (pending.length > 0 && !this.isStopped) await this.write(pending);
    let nextMs = Infinity;
    for (const owned of this.due) nextMs = Math.min(nextMs, this.conclude(owned));
    return nextMs;
  }

  private async write(pending: readonly Pending[]): Promise<void> {
    const { topic } = this.copies;
    const results =
      topic.follower.copyCount >= MAX_COPIES
        ? new LogError("refused", "it has 10,000,000 copies, which is the limit")
        : await topic.writeCopies(pending.map(({ record }) => record)).catch(asLogError);
    pending.forEach(({ walk, offset }, index) => {
      const { owned } = walk;
      const error = results instanceof LogError ? results : results[index];
      const task = this.tasks.get(owned) as Task;
      if (error?.kind === "too-large" && task.tooLarge.size < MAX_TOO_LARGE) {
        task.tooLarge.set(offset, error);
        task.largeAtMs = this.context.clock.nowMs() + TOO_LARGE_MS;
      } else if (error !== undefined) walk.fail(offset, error);
      if (owned.exposure.hasCopies || isOver(owned) || (error !== undefined && !error.inDoubt)) return;
      owned.exposure.hasCopies = true;
      this.committer.storeAgain(owned);
      this.context.wake();
    });
  }

  /** Ends a partition's walk, if that is done. Returns when it next has a step to make. */
  private conclude(owned: OwnedPartition): number {
    const { clock, random } = this.context;
    const { exposure, ledger, name } = owned;
    const task = this.tasks.get(owned) as Task;
    const { walk } = task;
    if (isOver(owned)) {
      this.due.delete(owned);
      this.problems.set(name, undefined);
      return Infinity;
    }
    if (!walk?.isDone) return notBeforeMs(owned, task);
    const { failure } = walk;
    const { longWaits } = ledger.stayers;
    task.walk = undefined;
    task.failures = failure === undefined ? 0 : task.failures + 1;
    const restMs = Math.max(REST.leastMs, walk.visited / REST.messagesPerMs);
    task.notBeforeMs =
      clock.nowMs() +
      (failure === undefined ? restMs : Math.max(restMs, backoffMs(FAILURE_BACKOFF, task.failures, random)));
    for (const offset of task.tooLarge.keys()) if (ledger.progress.finished.has(offset)) task.tooLarge.delete(offset);
    const [large] = [...task.tooLarge].sort(([a], [b]) => a - b).map(([offset, error]) => ({ offset, error }));
    const uncopied = (large?.offset ?? Infinity) < (failure?.offset ?? Infinity) ? large : failure;
    exposure.uncopied = uncopied;
    if (walk.gone > task.gone)
      this.context.logger.warn(
        { partition: name, count: walk.gone },
        "retention has removed waiting messages that have no copy. Each counts as missed when its turn comes",
      );
    task.gone = Math.max(task.gone, walk.gone);
    const why = `waiting messages cannot be copied to topic "${this.copies.topic.name}", so retention can remove them: ${uncopied?.error.message}`;
    // One miss is how a change of leader looks, and the next try mends it.
    if (task.failures !== 1 || failure?.error.kind !== "unreachable")
      this.problems.set(name, uncopied && new LogError(uncopied.error.kind, why));
    if (failure !== undefined) longWaits.add([failure.offset, Infinity]);
    // It stays due for as long as it has a fault to report, which may end with its message or its ownership.
    if (uncopied !== undefined && longWaits.isEmpty) task.notBeforeMs = clock.nowMs() + FAULT_CHECK_MS;
    const isIdle = longWaits.isEmpty && uncopied === undefined;
    if (isIdle) this.due.delete(owned);
    return isIdle ? Infinity : notBeforeMs(owned, task);
  }
}

/** Whether its ledger is closed. */
function isOver({ phase }: OwnedPartition): boolean {
  return phase === "leaving" || phase === "gone";
}

/** Whether it has copies to look for or to write, and its last walk has not failed. */
function isUnderWay({ ledger }: OwnedPartition, task: Task | undefined): boolean {
  return task?.failures === 0 && (task.walk !== undefined || !ledger.stayers.longWaits.isEmpty);
}

/** A partition that is being handed over has no time to rest. */
function notBeforeMs(owned: OwnedPartition, task: Task): number {
  return owned.phase === "closing" && isUnderWay(owned, task) ? -Infinity : task.notBeforeMs;
}
