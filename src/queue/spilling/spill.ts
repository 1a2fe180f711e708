import {
  type Checkpoint,
  coverLeases,
  type EncodedCheckpoint,
  encodeCheckpoint,
  patchRoomBytes,
  type Spilled,
} from "../../core/checkpoint/checkpoint.js";
import { placeOf } from "../../core/checkpoint/trailer.js";
import type { Moment } from "../../core/moment.js";
import type { TakenPatch } from "../../core/partition/journal.js";
import type { Rules } from "../../core/partition/rules.js";
import { LogError } from "../../log/log-error.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import { momentOf, type QueueContext } from "../queue-context.js";
import type { Records } from "./records.js";

/** A commit waits this long for the state topic. Then it goes with what is there. */
export const MAX_HOLD_MS = 500;
/** A partition stops spilling once it needs no more than this much of a checkpoint, so that it does not start again at once. */
const FITTING_SHARE = 1 / 2;
/** No checkpoint is asked to fit in less than this, where the limit allows it. */
const FRAME_CHARS = 256;
/** When the state topic has lagged for this long, no new offset starts, since its finish could not be committed. */
const MAX_LAG_MS = 2000;
/** After this long, work matters more than the attempts and times that the state topic has. */
const MAX_FAILING_MS = 30_000;
const NO_PATCH = new Uint8Array(0);

/** What a partition's spill needs of its queue. */
export interface SpillRules extends Pick<Rules, "checkpointChars" | "finishedRoomBytes"> {
  /** Whether every member of the group can read a spilled checkpoint. */
  readonly maySpill: boolean;
  /** Whether the last write to the state topic failed. */
  readonly isFailing: boolean;
  readonly recordBytes: number;
  /** Why it may not spill, or fails to. */
  readonly obstacle: string;
}

/** One partition's next commit. */
export interface Prepared {
  readonly offset: number;
  readonly metadata: string;
  /** It has every finish below `completeBelow` that came before the snapshot of this number. */
  readonly snapshot: number;
  readonly completeBelow: number;
  /** Whether it leaves changes out that another commit could have. */
  readonly isBehind: boolean;
  confirmed(): void;
}

/** What a commit can name. */
interface Stored extends Omit<Spilled, "finishedCount"> {
  readonly snapshot: number;
}

/** A ledger as it was handed over. */
interface Last {
  readonly checkpoint: Checkpoint;
  readonly finishedCount: number;
  readonly snapshot: number;
  /** The first snapshot that has all of its finishes. */
  readonly finishesAt: number;
  readonly patches: TakenPatch[];
}

/**
 * Decides what each commit of one partition holds: all of its state, if that fits, or else the name of its newest state
 * record and what has changed since. When even that does not fit, it wants a write, and the commit waits for that.
 *
 * Snapshots are numbered, and no commit has an older one than the commit before it. So a finish that was stored stays stored.
 */
export class Spill {
  /** When its oldest record was last known to be in the state topic. */
  soundAtMs: number;
  /** Since when it has wanted a write, or has had one out. */
  private behindSinceMs: number | undefined;
  private stored: Stored | undefined;
  /** Whether its commits name records. */
  private isNamed: boolean;
  private snapshots = 0;
  private sent = 0;
  private writing = false;
  private last: Last | undefined;

  constructor(
    private readonly context: QueueContext,
    private readonly rules: SpillRules,
    readonly owned: OwnedPartition,
    readonly records: Records,
    inherited: Spilled | undefined,
  ) {
    this.stored = inherited && { ...inherited, snapshot: 0 };
    this.isNamed = inherited !== undefined;
    this.soundAtMs = context.clock.nowMs();
    if (!this.isNamed) owned.ledger.fitInto(rules.finishedRoomBytes);
  }

  get isSpilled(): boolean {
    return this.isNamed;
  }

  /** The number of its latest snapshot. */
  get snapshot(): number {
    return this.snapshots;
  }

  /** Whether it has state in the topic that a commit names, or is about to. */
  get hasStored(): boolean {
    return this.stored !== undefined;
  }

  /** Since when its commits have waited for the state topic. */
  get waitsSinceMs(): number | undefined {
    return this.behindSinceMs;
  }

  /** Whether the state topic fails it, or takes too long. */
  get isHeldUp(): boolean {
    const sinceMs = this.behindSinceMs;
    return sinceMs !== undefined && (this.rules.isFailing || this.context.clock.nowMs() >= sinceMs + MAX_LAG_MS);
  }

  /** Its term must be committed first, or two servers could write under the same keys. */
  get mayWrite(): boolean {
    const { phase, isSuspect } = this.owned;
    const isOwned = phase !== "unverified" && this.isTermCommitted && !isSuspect;
    return this.behindSinceMs !== undefined && !this.writing && isOwned && this.rules.maySpill;
  }

  /** Whether its last commit, as it would be prepared now, has every finish. */
  get hasAllFinishes(): boolean {
    const { last } = this;
    if (last === undefined) return false;
    if (this.isNamed || this.isLastStored) return (this.stored as Stored).snapshot >= last.finishesAt;
    return this.encode(last.checkpoint).completeBelow === Infinity;
  }

  wantWrite(nowMs: number): void {
    if (this.rules.maySpill && this.last === undefined) this.behindSinceMs ??= nowMs;
  }

  /** Undefined while it waits for the state topic. */
  prepare(moment: Moment): Prepared | undefined {
    if (!this.rules.maySpill && (this.isNamed || this.behindSinceMs !== undefined)) this.dropState(this.rules.obstacle);
    if (this.last !== undefined) return this.prepareLast(this.last, moment);
    const { ledger } = this.owned;
    const isCurrent = this.catchUp(moment);
    const stored = this.stored !== undefined && this.stored.snapshot >= this.sent ? this.stored : undefined;
    const spilled = (from: Stored, isBehind: boolean): Prepared =>
      this.prepareSpilled(ledger.frame(moment), ledger.progress.finished.countAboveFloor, from, isBehind);
    if (isCurrent && !this.isNamed) this.behindSinceMs = undefined;
    if (stored !== undefined && (isCurrent || stored.snapshot > this.sent || !this.isTermCommitted))
      return spilled(stored, !isCurrent);

    const checkpoint = this.isNamed ? undefined : ledger.snapshot(moment, false);
    const inline = checkpoint && this.encode(checkpoint);
    // Only an overflow stores the gaps after parked messages. Once retention has passed one, it would look like a loss.
    const hasGapsAtRisk = this.owned.exposure.hasCopies && ledger.progress.gapCount > 0;
    if (inline?.isWhole && !ledger.needsOverflow && !hasGapsAtRisk) this.stopSpilling();
    else this.wantWrite(moment.nowMs);
    if (this.isHeld(moment.nowMs) && !inline?.isWhole) return undefined;
    if (inline !== undefined) return this.prepareInline(inline, ledger.progress.floor, ++this.snapshots);
    const hasFailedLong = this.rules.isFailing && moment.nowMs >= (this.behindSinceMs ?? Infinity) + MAX_FAILING_MS;
    if (!hasFailedLong || !ledger.fitInto(this.rules.finishedRoomBytes)) return spilled(stored as Stored, false);
    this.dropState("the state topic has taken nothing for 30 s");
    return this.prepare(moment);
  }

  /** Writes one record. It wants another write until it has caught up. */
  async write(): Promise<"written" | "overtaken" | "lost" | LogError> {
    const { records, last } = this;
    const patch = last?.patches.shift() ?? this.takePatch(momentOf(this.context));
    const snapshot = last?.snapshot ?? ++this.snapshots;
    if (records.oldest === undefined) this.soundAtMs = this.context.clock.nowMs();
    this.writing = true;
    const outcome = await records.write(patch);
    this.writing = false;
    if (outcome === "overtaken") return outcome;
    const head = outcome === "written" ? records.head : undefined;
    if (head !== undefined) this.stored = { head, patch: NO_PATCH, snapshot };
    // The last patches build on this one, and cannot be taken again.
    if (outcome instanceof LogError && outcome.kind === "unreachable" && this.behindSinceMs !== undefined)
      this.last?.patches.unshift(last === undefined ? { ...patch, isComplete: false } : patch);
    else if (outcome !== "written") this.last?.patches.splice(0);
    if (this.last === undefined ? head !== undefined : this.last.patches.length === 0) this.behindSinceMs = undefined;
    return outcome;
  }

  /** Takes the last snapshot, live leases included. The ledger may then be closed. */
  handOver(moment: Moment): void {
    const { rules } = this;
    const { ledger } = this.owned;
    const checkpoint = ledger.snapshot(moment, true);
    const patches: TakenPatch[] = [];
    const inline = this.encode(checkpoint);
    let finishesAt = Infinity;
    if (inline.isWhole) this.stopSpilling();
    else if (!rules.maySpill) this.dropState(rules.obstacle);
    else {
      // This is what is committed, with a range for the leases, if no record can be written.
      if (this.catchUp(moment)) finishesAt = this.snapshots;
      ledger.journal.listLeases();
      if (!this.catchUp(moment)) {
        patches.push(this.takePatch(moment));
        while (!patches.at(-1)?.isComplete) patches.push(this.takePatch(moment, false));
        this.snapshots++;
      }
    }
    if (this.stored === undefined) this.snapshots++;
    this.behindSinceMs = patches.length > 0 ? moment.nowMs : undefined;
    const finishedCount = ledger.progress.finished.countAboveFloor;
    this.last = {
      checkpoint,
      finishedCount,
      patches,
      snapshot: this.snapshots,
      finishesAt: Math.min(finishesAt, this.snapshots),
    };
  }

  /** There is no time left for the last patches. */
  stopWriting(): void {
    this.last?.patches.splice(0);
    this.behindSinceMs = undefined;
  }

  /** Ends the spilling or the overflow of a partition that fits in a checkpoint again. Returns whether it did. */
  tryToFit(moment: Moment): boolean {
    const { rules } = this;
    const { ledger, phase } = this.owned;
    if (phase !== "active" || this.writing) return false;
    if (!this.isNamed) return ledger.progress.hasOverflowed && ledger.fitInto(rules.finishedRoomBytes);
    const chars = Math.max(rules.checkpointChars * FITTING_SHARE, Math.min(rules.checkpointChars, FRAME_CHARS));
    if (!ledger.hasFewNotes || !this.encode(ledger.snapshot(moment, false), chars).isWhole) return false;
    if (!ledger.fitInto(rules.finishedRoomBytes * FITTING_SHARE)) return false;
    this.stopSpilling();
    return true;
  }

  /** Its records have turned out to be gone. */
  startOver(): void {
    if (this.last === undefined) this.records.startOver();
  }

  private get isTermCommitted(): boolean {
    return this.owned.committedOffset !== undefined;
  }

  private get isLastStored(): boolean {
    return this.stored !== undefined && this.stored.snapshot === this.last?.snapshot;
  }

  private isHeld(nowMs: number): boolean {
    return this.isTermCommitted && !this.rules.isFailing && nowMs < (this.behindSinceMs ?? -Infinity) + MAX_HOLD_MS;
  }

  /** Brings `stored` up to date, if the checkpoint has room for what has changed since the last record. */
  private catchUp(moment: Moment): boolean {
    // The first commit may go to a broker whose limit is not known yet, and what was inherited is known to fit.
    const head = this.isTermCommitted ? this.records.head : undefined;
    const patch = head && this.owned.ledger.journal.peek(moment, patchRoomBytes(this.rules.checkpointChars));
    if (head === undefined || patch === undefined) return false;
    this.stored = { head, patch, snapshot: ++this.snapshots };
    return true;
  }

  private takePatch(moment: Moment, isFirst?: boolean): TakenPatch {
    return this.records.take(moment, this.rules.recordBytes, this.rules.finishedRoomBytes, isFirst);
  }

  /** Stops spilling although it may not fit. */
  private dropState(why: string): void {
    const warning =
      "a restart or a move now repeats the finishes, and forgets the retries, that a checkpoint has no room for";
    if (this.isNamed) this.context.logger.warn({ partition: this.owned.name }, `${warning}, because ${why}`);
    this.stopSpilling();
  }

  private stopSpilling(): void {
    if (this.isNamed) this.owned.ledger.progress.holdNewOffsets();
    this.records.giveUp();
    this.last?.patches.splice(0);
    this.isNamed = false;
    this.stored = undefined;
    this.behindSinceMs = undefined;
  }

  private prepareLast({ checkpoint, finishedCount, snapshot }: Last, { nowMs }: Moment): Prepared | undefined {
    if (this.isLastStored) return this.prepareSpilled(checkpoint, finishedCount, this.stored as Stored, false);
    if (this.isHeld(nowMs)) return undefined;
    if (!this.isNamed) {
      if (this.behindSinceMs === undefined) this.stopSpilling();
      return this.prepareInline(this.encode(checkpoint), checkpoint.edges[0] as number, snapshot);
    }
    const leaseRange = coverLeases(checkpoint.leaseRange, checkpoint.notes);
    return this.prepareSpilled({ ...checkpoint, leaseRange }, finishedCount, this.stored as Stored, false);
  }

  private prepareInline({ text, completeBelow }: EncodedCheckpoint, offset: number, snapshot: number): Prepared {
    this.sent = snapshot;
    return { offset, metadata: text, snapshot, completeBelow, isBehind: false, confirmed: this.records.planRemoval() };
  }

  private prepareSpilled(frame: Checkpoint, finishedCount: number, stored: Stored, isBehind: boolean): Prepared {
    const { head, snapshot } = stored;
    // Only one that was inherited from under a higher limit can be too long. Its changes still count as unwritten.
    const patch = stored.patch.length <= patchRoomBytes(this.rules.checkpointChars) ? stored.patch : NO_PATCH;
    const { text: metadata } = this.encode({ ...frame, spilled: { head, patch, finishedCount } });
    const remove = this.records.planRemoval();
    this.sent = Math.max(this.sent, snapshot);
    this.isNamed = true;
    const confirmed = (): void => {
      remove();
      if (this.isNamed && !this.isHeldUp) this.owned.ledger.liftLimit();
    };
    return { offset: frame.edges[0] as number, metadata, snapshot, completeBelow: Infinity, isBehind, confirmed };
  }

  private encode(checkpoint: Checkpoint, chars = this.rules.checkpointChars): EncodedCheckpoint {
    const { source, topic, leaderEpoch, exposure } = this.owned;
    const trailer = {
      controlInUse: this.context.control.isInUse,
      hasCopies: exposure.hasCopies,
      place: placeOf(source.clusterId, topic),
      leaderEpoch,
    };
    return encodeCheckpoint({ ...checkpoint, topicId: source.id, trailer }, chars);
  }
}
