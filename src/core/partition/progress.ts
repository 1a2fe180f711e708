import { SEGMENT_OFFSETS } from "../checkpoint/finished-codec.js";
import { OffsetSet } from "../collections/offset-set.js";
import { COST_BYTES, type Usage } from "../memory/usage.js";

/** The most that one open offset, or one end of a longer open run, adds to the encoding. */
const MARK_BYTES = 2;
/** The most that a segment takes as a bitmap, with the tokens on both sides of it. */
const BITMAP_BYTES = SEGMENT_OFFSETS / 8 + 10;
/** Covers the admission being decided, and edges that gaps move without an admission. */
const SLACK_BYTES = 24;
/** New offsets stop at this share of the room, so that the holes below them can still be worked. */
const NEW_OFFSET_SHARE = 0.92;

/**
 * Which offsets of a partition are finished, and whether one more may start.
 *
 * An ack cannot be refused, so the checkpoint's size is guarded earlier: an offset is *admitted*
 * before its first lease, and only if the finished set will fit whichever admitted offsets finish.
 *
 * Offsets with nothing to do (gaps in the log, filtered messages) count as finished once the
 * offset before them is admitted. They then only lengthen a run, and need no room of their own.
 */
export class Progress {
  private readonly done: OffsetSet;
  /** The finished offsets and those that may finish at any moment. */
  private readonly admitted: OffsetSet;
  /** For each segment: its admitted open offsets plus its edges of `admitted`. */
  private readonly marks = new Map<number, number>();
  private markBytes = 0;
  /** From start to end, for the gaps that follow an offset that is not admitted. */
  private readonly gaps = new Map<number, number>();
  private gapOffsets = 0;
  private lastGapStart = -1;

  constructor(
    edges: readonly number[],
    private readonly usage: Usage,
  ) {
    this.done = new OffsetSet(edges);
    this.admitted = new OffsetSet(edges, (offset, change) => this.mark(offset, change));
  }

  get finished(): Omit<OffsetSet, "add" | "growTo"> {
    return this.done;
  }

  /** The offset to commit: the lowest that is not finished. */
  get floor(): number {
    return this.done.floor;
  }

  /** How many offsets below `endOffset` still need work, as far as is known. */
  backlog(endOffset: number): number {
    return Math.max(0, this.done.countMissing(0, endOffset) - this.gapOffsets);
  }

  /** The most bytes that the finished set can take until the next admission. */
  get worstBytes(): number {
    const span = this.admitted.ceiling - this.floor;
    let bytes = this.markBytes;
    // A run this long needs one more byte, and no two such runs end in the same segment.
    for (let length = 4096; length <= span; length *= 128) {
      bytes += Math.min(this.marks.size, Math.floor(span / length));
    }
    return bytes;
  }

  /** Whether it has nothing to do, although it does not count as finished yet. It visits every gap. */
  isGap(offset: number): boolean {
    for (const [from, to] of this.gaps) if (from <= offset && offset < to) return true;
    return false;
  }

  canAdmit(offset: number, roomBytes: number): boolean {
    const needed = this.worstBytes + SLACK_BYTES;
    if (needed <= roomBytes * NEW_OFFSET_SHARE) return true;
    if (offset === this.floor || this.admitted.has(offset)) return true;
    // Filling a hole of one takes two marks away, and adds one.
    if (this.admitted.has(offset - 1) && this.admitted.has(offset + 1)) return true;
    if (offset < this.admitted.ceiling && needed <= roomBytes) return true;
    const segment = Math.floor(offset / SEGMENT_OFFSETS);
    const paidAsBitmap = (this.marks.get(segment) ?? 0) * MARK_BYTES >= BITMAP_BYTES;
    return paidAsBitmap && (offset + 1) % SEGMENT_OFFSETS !== 0;
  }

  admit(offset: number): void {
    if (this.admitted.has(offset)) return;
    this.mark(offset, 1);
    // Within a segment, moving the last edge up changes no mark.
    const next = offset + 1;
    if (next % SEGMENT_OFFSETS === 0 || !this.admitted.growTo(next)) this.admitted.add(offset, next);
    if (this.gaps.size > 0) this.absorbGaps(offset + 1);
  }

  /** The offset must be admitted and open. */
  finish(offset: number): void {
    this.mark(offset, -1);
    this.done.add(offset, offset + 1);
  }

  /** Notes that there is nothing to do from `from` up to `to`. None of it may be admitted and open. */
  skip(from: number, to: number): void {
    if (this.admitted.has(from - 1)) {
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

  /** Gives its memory back. */
  close(): void {
    this.usage.keep(-this.gaps.size * COST_BYTES.gap);
    this.gaps.clear();
  }

  private absorb(from: number, to: number): void {
    this.admitted.add(from, to);
    this.done.add(from, to);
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

  private mark(offset: number, change: 1 | -1): void {
    const segment = Math.floor(offset / SEGMENT_OFFSETS);
    const before = this.marks.get(segment) ?? 0;
    const after = before + change;
    if (after === 0) this.marks.delete(segment);
    else this.marks.set(segment, after);
    this.markBytes += Math.min(BITMAP_BYTES, after * MARK_BYTES) - Math.min(BITMAP_BYTES, before * MARK_BYTES);
  }
}
