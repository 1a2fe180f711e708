import type { Account, Allotment, MemoryPlanner } from "../../core/memory/planner.js";
import type { Stretch } from "../../core/records/stretch.js";
import type { Piece, ReadResult, StretchPiece } from "../../log/log.js";

/** A read's result that is kept as Kafka sent it, and decoded a piece at a time. It counts against the budget until released. */
export class Fetched {
  private readonly pieces: Iterator<Piece | StretchPiece>;
  /** The next piece, until its last offset has been taken. */
  private next: Piece | StretchPiece | undefined = undefined;
  private readonly resultBytes: number;
  private allotment: Allotment | undefined;
  private peak: number;
  private readonly releaseResult: ReadResult["release"];

  constructor(
    { pieces, withStretches = pieces, bytes, release }: ReadResult,
    usesStretches: boolean,
    private readonly planner: MemoryPlanner,
    private readonly account: Account,
  ) {
    this.pieces = (usesStretches ? withStretches : pieces)[Symbol.iterator]();
    this.resultBytes = bytes;
    this.peak = bytes;
    this.releaseResult = release;
    this.allotment = planner.hold(account, bytes);
  }

  get isReleased(): boolean {
    return this.allotment === undefined;
  }

  /** The most that it has taken, with a batch inflated or decoded. */
  get peakBytes(): number {
    return this.peak;
  }

  /** The stretch that comes next for a reader at `position`, if one does. Throws as `takePiece` does. */
  peekStretch(position: number): Stretch | undefined {
    const next = this.peek(position);
    return next !== undefined && "stretch" in next ? next.stretch : undefined;
  }

  /** Undefined after the last. Throws a LogError for one that cannot be read. */
  takePiece(position: number): Piece | undefined {
    const next = this.peek(position);
    if (next === undefined || !("stretch" in next)) {
      this.next = undefined;
      return next;
    }
    const { stretch, restBytes } = next;
    const piece = stretch.piece(position);
    return { ...piece, restBytes: piece.nextOffset < stretch.endOffset ? restBytes : undefined };
  }

  /** Whether a piece was most of the result, which then is hardly worth keeping beside it. */
  isMostly(piece: Piece): boolean {
    return piece.restBytes === undefined && pieceBytes(piece) * 2 > this.resultBytes;
  }

  release(): void {
    if (!this.isReleased) this.releaseResult?.();
    this.planner.release(this.allotment);
    this.allotment = undefined;
    this.next = undefined;
  }

  private peek(position: number): Piece | StretchPiece | undefined {
    while (this.next === undefined || ("stretch" in this.next && this.next.nextOffset <= position)) {
      const next = this.isReleased ? undefined : this.pieces.next();
      if (next?.done !== false) {
        this.release();
        return undefined;
      }
      this.next = next.value;
      const bytes = this.resultBytes + (next.value.restBytes ?? 0);
      this.peak = Math.max(this.peak, bytes, "stretch" in next.value ? 0 : pieceBytes(next.value));
      if (bytes !== this.allotment?.bytes) {
        this.planner.release(this.allotment);
        this.allotment = this.planner.hold(this.account, bytes);
      }
    }
    return this.next;
  }
}

function pieceBytes({ messages }: Piece): number {
  let bytes = 0;
  for (const message of messages) bytes += message.bytes;
  return bytes;
}
