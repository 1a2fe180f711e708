import { OffsetSet } from "../collections/offset-set.js";

/** Which offsets of a partition the state topic is out of date about. It costs nothing until the first is written. */
export class Changes {
  private changed = new OffsetSet([-1]);
  /** All from here on count as changed. */
  private below = 0;
  private notable = 0;

  get writtenBelow(): number {
    return this.below;
  }

  /** One past the highest message that has had more to remember than that it is open. */
  get notableBelow(): number {
    return this.notable;
  }

  /** Those below `writtenBelow`. */
  get offsets(): Pick<OffsetSet, "runsBetween" | "runCount"> {
    return this.changed;
  }

  add(from: number, to: number): void {
    if (from < this.below) this.changed.add(from, Math.min(to, this.below));
  }

  /** A message's attempts, time, error, fate or lease have changed. */
  addNotable(offset: number): void {
    this.add(offset, offset + 1);
    if (offset >= this.notable) this.notable = offset + 1;
  }

  /** Moves `writtenBelow` up, and keeps what it passes as changed. */
  extendTo(offset: number): void {
    if (offset <= this.below) return;
    this.changed.add(this.below, offset);
    this.below = offset;
  }

  /** Counts all below `writtenBelow` as written, and gives what was not. */
  take(): OffsetSet {
    const { changed } = this;
    this.changed = new OffsetSet([-1]);
    return changed;
  }

  /** Goes on from a state topic that has exactly the offsets below this one. */
  startFrom(writtenBelow: number): void {
    this.take();
    this.below = writtenBelow;
  }
}
