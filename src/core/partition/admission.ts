import { SEGMENT_OFFSETS } from "../checkpoint/finished-codec.js";
import { OffsetSet } from "../collections/offset-set.js";

/** The most that one open offset, or one end of a longer open run, adds to the encoding. */
const MARK_BYTES = 2;
/** The most that a segment takes as a bitmap, with the tokens on both sides of it. */
const BITMAP_BYTES = SEGMENT_OFFSETS / 8 + 10;
/** Covers the admission being decided, and edges that gaps move without an admission. */
const SLACK_BYTES = 24;
/** New offsets stop at this share of the room, so that the holes below them can still be worked. */
const NEW_OFFSET_SHARE = 0.92;

/**
 * Keeps the finished offsets within one checkpoint. An ack cannot be refused, so the size is guarded earlier: an offset
 * is *admitted* before its first lease, and only if the finished set will fit whichever admitted offsets finish.
 */
export class Admission {
  /** The finished offsets and those that may finish at any moment. */
  private readonly admitted: OffsetSet;
  /** For each segment: its admitted open offsets plus its edges of `admitted`. */
  private readonly marks = new Map<number, number>();
  private markBytes = 0;

  constructor(private readonly finished: Pick<OffsetSet, "edges" | "floor">) {
    this.admitted = new OffsetSet(finished.edges, (offset, change) => this.mark(offset, change));
  }

  get ceiling(): number {
    return this.admitted.ceiling;
  }

  /** The most bytes that the finished set can take until the next admission. */
  get worstBytes(): number {
    const span = this.admitted.ceiling - this.finished.floor;
    let bytes = this.markBytes;
    // A run this long needs one more byte, and no two such runs end in the same segment.
    for (let length = 4096; length <= span; length *= 128) {
      bytes += Math.min(this.marks.size, Math.floor(span / length));
    }
    return bytes;
  }

  has(offset: number): boolean {
    return this.admitted.has(offset);
  }

  allows(offset: number, roomBytes: number): boolean {
    const needed = this.worstBytes + SLACK_BYTES;
    if (needed <= roomBytes * NEW_OFFSET_SHARE) return true;
    if (offset === this.finished.floor || this.admitted.has(offset)) return true;
    // Filling a hole of one takes two marks away, and adds one.
    if (this.admitted.has(offset - 1) && this.admitted.has(offset + 1)) return true;
    if (offset < this.admitted.ceiling && needed <= roomBytes) return true;
    const segment = Math.floor(offset / SEGMENT_OFFSETS);
    const paidAsBitmap = (this.marks.get(segment) ?? 0) * MARK_BYTES >= BITMAP_BYTES;
    return paidAsBitmap && (offset + 1) % SEGMENT_OFFSETS !== 0;
  }

  /** Returns whether it was not admitted before. */
  admit(offset: number): boolean {
    if (this.admitted.has(offset)) return false;
    this.mark(offset, 1);
    // Within a segment, moving the last edge up changes no mark.
    const next = offset + 1;
    if (next % SEGMENT_OFFSETS === 0 || !this.admitted.growTo(next)) this.admitted.add(offset, next);
    return true;
  }

  /** Admits offsets above all that it has, for as long as it `allows` them. Returns where it has stopped. */
  admitFrom(from: number, to: number, roomBytes: number): number {
    let offset = from;
    while (offset < to && this.allows(offset, roomBytes)) {
      // Whatever is admitted in one segment adds a bitmap at most.
      const isRoomy = this.worstBytes + BITMAP_BYTES + SLACK_BYTES <= roomBytes * NEW_OFFSET_SHARE;
      const end = isRoomy ? Math.min(to, segmentEnd(offset)) : offset + 1;
      this.mark(offset, end - offset);
      this.admitted.add(offset, end);
      offset = end;
    }
    return offset;
  }

  /** These were admitted and open. */
  noteFinishes(from: number, to: number): void {
    for (let offset = from; offset < to; offset = segmentEnd(offset))
      this.mark(offset, offset - Math.min(to, segmentEnd(offset)));
  }

  /** The offset was admitted and open. */
  noteFinish(offset: number): void {
    this.mark(offset, -1);
  }

  /** These are finished, and none of them was admitted and open. */
  noteSkip(from: number, to: number): void {
    this.admitted.add(from, to);
  }

  private mark(offset: number, change: number): void {
    const segment = Math.floor(offset / SEGMENT_OFFSETS);
    const before = this.marks.get(segment) ?? 0;
    const after = before + change;
    if (after === 0) this.marks.delete(segment);
    else this.marks.set(segment, after);
    this.markBytes += Math.min(BITMAP_BYTES, after * MARK_BYTES) - Math.min(BITMAP_BYTES, before * MARK_BYTES);
  }
}

function segmentEnd(offset: number): number {
  return (Math.floor(offset / SEGMENT_OFFSETS) + 1) * SEGMENT_OFFSETS;
}
