import type { Stretch } from "../records/stretch.js";
import type { LeaseIdWriter } from "./lease-id.js";

/** First attempts at consecutive offsets, leased together. Each has the id that it would have had alone. */
export class Run {
  private isSent = false;

  constructor(
    readonly ids: LeaseIdWriter,
    readonly topic: string,
    readonly partition: number,
    readonly stretch: Stretch,
    readonly from: number,
    readonly to: number,
    readonly durationMs: number,
  ) {
    stretch.slab.retain();
  }

  get count(): number {
    return this.to - this.from;
  }

  get bytes(): number {
    return this.stretch.sizes.between(this.from, this.to);
  }

  /** Its records have been copied, and will not be read again. */
  sent(): void {
    if (!this.isSent) this.stretch.slab.release();
    this.isSent = true;
  }
}
