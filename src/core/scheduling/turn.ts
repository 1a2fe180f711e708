import type { Loan } from "./credit.js";
import type { OtherOwner } from "./other-owner.js";
import type { Stream } from "./stream.js";
import type { WorkerStream } from "./worker-stream.js";

/** Credit that is lent to another owner. The caller must send it, and recall it in the end. */
export interface Ask {
  readonly owner: OtherOwner;
  readonly stream: WorkerStream;
  readonly loan: Loan;
}

/** What one turn of the scheduler has done so far. Its steps share it, and nothing else sees it. */
export class Turn {
  granted = 0;
  /** Leases that would have been given with more permits. */
  permitsWanted = 0;
  readonly asks: Ask[] = [];
  /** Streams for which a set-aside message is chosen, that wait for its payload or its permit. */
  readonly promised = new Map<Stream, "payload" | "permit">();
  nextMs = Infinity;

  constructor(
    readonly nowMs: number,
    private readonly permits: number,
  ) {}

  get permitsLeft(): number {
    return this.permits - this.granted;
  }

  /** Asks for another turn at that time, unless it has come. */
  lookAgainAt(atMs: number): void {
    if (atMs > this.nowMs) this.nextMs = Math.min(this.nextMs, atMs);
  }
}
