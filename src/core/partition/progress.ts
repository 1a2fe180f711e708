import type { OffsetSet } from "../collections/offset-set.js";
import { COST_BYTES, type Usage } from "../memory/usage.js";
import { Admission } from "./admission.js";
import type { Changes } from "./changes.js";

/** More runs than this fit in no checkpoint. */
export const MAX_CHECKPOINT_RUNS = 16_384;

/**
 * Which offsets of a partition are finished, and whether one more may start.
 *
 * While the finished offsets must fit in a checkpoint, `Admission` decides that. Offsets with nothing to do (gaps in
 * the log, filtered messages) then count as finished once the offset before them is admitted. They only lengthen a
 * run, and need no room of their own.
 *
 * Once it has *overflowed*, any offset may start for as long as the state topic takes what the checkpoint cannot.
 */
export class Progress {
  private admission: Admission | undefined;
  private isUnlimited = false;
  /** After an overflow, no offset from here on has started. */
  private startedBelow = 0;
  /** From start to end, for the gaps that follow an offset that is not admitted. */
  private readonly gaps = new Map<number, number>();
  private gapOffsets = 0;
  private lastGapStart = -1;

  /** With `startedBelow`, it has overflowed. */
  constructor(
    private readonly done: OffsetSet,
    private readonly changes: Changes,
    private readonly usage: Usage,
    startedBelow?: number,
  ) {
    if (startedBelow === undefined) this.admission = new Admission(done);
    else this.startedBelow = startedBelow;
  }

  get finished(): Omit<OffsetSet, "add" | "growTo"> {
    return this.done;
  }

  /** The offset to commit: the lowest that is not finished. */
  get floor(): number {
    return this.done.floor;
  }

  /** How many stretches with nothing to do take memory of their own, which ends with an overflow. */
  get gapCount(): number {
    return this.gaps.size;
  }

  get hasOverflowed(): boolean {
    return this.admission === undefined;
  }

  /** How full the checkpoint could get, from 0 to 1. With a state topic that takes the rest, 0. */
  useOf(roomBytes: number): number {
    return this.admission === undefined ? Number(!this.isUnlimited) : this.admission.worstBytes / roomBytes;
  }

  /** How many offsets below `endOffset` still need work, as far as is known. */
  backlog(endOffset: number): number {
    return Math.max(0, this.done.countMissing(0, endOffset) - this.gapOffsets);
  }

  /** For an offset with nothing to do that does not count as finished yet, the end of its gap. It may visit every gap. */
  gapEnd(offset: number): number | undefined {
    if (this.gaps.has(offset)) return this.gaps.get(offset);
    for (const [from, to] of this.gaps) if (from <= offset && offset < to) return to;
    return undefined;
  }

  canAdmit(offset: number, roomBytes: number): boolean {
    if (this.admission !== undefined) return this.admission.allows(offset, roomBytes);
    return this.isUnlimited || offset < this.startedBelow || offset === this.floor;
  }

  admit(offset: number): void {
    if (this.admission === undefined) this.startedBelow = Math.max(this.startedBelow, offset + 1);
    else if (this.admission.admit(offset) && this.gaps.size > 0) this.absorbGaps(offset + 1);
  }

  /** Admits offsets that have not been read, for as long as there is room. Returns where it has stopped. */
  admitFrom(from: number, to: number, roomBytes: number): number {
    if (this.admission !== undefined) return this.admission.admitFrom(from, to, roomBytes);
    const end = this.isUnlimited ? to : Math.min(to, Math.max(this.startedBelow, from + 1));
    this.admit(end - 1);
    return end;
  }

  /** They must be admitted and open. */
  finishAll(from: number, to: number): void {
    this.admission?.noteFinishes(from, to);
    this.done.add(from, to);
    this.changes.add(from, to);
  }

  /** The offset must be admitted and open. */
  finish(offset: number): void {
    this.admission?.noteFinish(offset);
    this.done.add(offset, offset + 1);
    this.changes.add(offset, offset + 1);
  }

  /** Notes that there is nothing to do from `from` up to `to`. None of it may be admitted and open. */
  skip(from: number, to: number): void {
    if (this.admission?.has(from - 1) ?? true) {
      this.absorb(from, to);
      this.absorbGaps(to);
      return;
    }
    if (this.gaps.get(this.lastGapStart) !== from) {
      this.lastGapStart = from;
      this.usage.keep(COST_BYTES.gap);
    }
    this.gaps.set(this.lastGapStart, to);
    this.gapOffsets += to - from;
  }

  /** Lets any offset start. */
  liftLimit(): void {
    this.isUnlimited = true;
    if (this.admission === undefined) return;
    this.startedBelow = this.admission.ceiling;
    this.admission = undefined;
    for (const from of this.gaps.keys()) this.absorbGaps(from);
  }

  /** After an overflow, lets no offset start above those that have. */
  holdNewOffsets(): void {
    this.isUnlimited = false;
  }

  /** Ends an overflow, if the finished offsets fit in `roomBytes` whichever of the `started` ones finish. */
  fitInto(roomBytes: number, started: Iterable<number>): boolean {
    if (this.admission !== undefined) return this.admission.worstBytes <= roomBytes;
    if (this.done.runCount > MAX_CHECKPOINT_RUNS) return false;
    const admission = new Admission(this.done);
    for (const offset of started) {
      admission.admit(offset);
      // Admitting an offset can also take marks away, but never half of them.
      if (admission.worstBytes > 2 * roomBytes) return false;
    }
    if (admission.worstBytes <= roomBytes) this.admission = admission;
    return this.admission !== undefined;
  }

  /** Gives its memory back. */
  close(): void {
    this.usage.keep(-this.gaps.size * COST_BYTES.gap);
    this.gaps.clear();
  }

  private absorb(from: number, to: number): void {
    this.admission?.noteSkip(from, to);
    this.done.add(from, to);
    this.changes.add(from, to);
  }

  private absorbGaps(start: number): void {
    let from = start;
    for (let to = this.gaps.get(from); to !== undefined; to = this.gaps.get(from)) {
      this.gaps.delete(from);
      this.gapOffsets -= to - from;
      this.usage.keep(-COST_BYTES.gap);
      this.absorb(from, to);
      from = to;
    }
  }
}
