import type { Account, Allotment, MemoryPlanner } from "../../core/memory/planner.js";
import type { Piece, ReadResult } from "../../log/log.js";

/** A read's result that is kept as Kafka sent it, and decoded a piece at a time. It counts against the budget until released. */
export class Fetched {
  private readonly pieces: Iterator<Piece>;
  private readonly resultBytes: number;
  private allotment: Allotment | undefined;
  private peak: number;

  constructor(
    { pieces, bytes }: ReadResult,
    private readonly planner: MemoryPlanner,
    private readonly account: Account,
  ) {
    this.pieces = pieces[Symbol.iterator]();
    this.resultBytes = bytes;
    this.peak = bytes;
    this.allotment = planner.hold(account, bytes);
  }

  get isReleased(): boolean {
    return this.allotment === undefined;
  }

  /** The most that it has taken, with a batch inflated or decoded. */
  get peakBytes(): number {
    return this.peak;
  }

  /** Undefined after the last. Throws a LogError for one that cannot be read. */
  takePiece(): Piece | undefined {
    const next = this.isReleased ? undefined : this.pieces.next();
    if (next?.done !== false) {
      this.release();
      return undefined;
    }
    const bytes = this.resultBytes + (next.value.restBytes ?? 0);
    this.peak = Math.max(this.peak, bytes, pieceBytes(next.value));
    if (bytes !== this.allotment?.bytes) {
      this.planner.release(this.allotment);
      this.allotment = this.planner.hold(this.account, bytes);
    }
    return next.value;
  }

  /** Whether a piece was most of the result, which then is hardly worth keeping beside it. */
  isMostly(piece: Piece): boolean {
    return piece.restBytes === undefined && pieceBytes(piece) * 2 > this.resultBytes;
  }

  release(): void {
    this.planner.release(this.allotment);
    this.allotment = undefined;
  }
}

function pieceBytes({ messages }: Piece): number {
  let bytes = 0;
  for (const message of messages) bytes += message.bytes;
  return bytes;
}
