import { type Backoff, backoffMs } from "../../core/policy.js";
import type { Piece, ReadResult } from "../../log/log.js";
import type { LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import type { Holding } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";

const CORRUPT_BACKOFF: Backoff = { initialMs: 1000, maxMs: 30_000, multiplier: 2 };

/** One kind of read on one partition: forward, or again for dropped payloads. */
export class Track {
  /** Set while a read is out. */
  abort: AbortController | undefined = undefined;
  failures = 0;
  notBeforeMs = -Infinity;
  /** The memory of the shelf. It counts as payload. */
  shelfBytes = 0;
  /** What has been fetched but not decoded. It follows on from the ledger's position. */
  private shelf: { readonly pieces: Iterator<Piece>; readonly bytes: number } | undefined = undefined;

  constructor(
    private readonly context: QueueContext,
    readonly holding: Holding,
    readonly again: boolean,
  ) {}

  private get problemSource(): string {
    return this.again ? `${this.holding.name} again` : this.holding.name;
  }

  get hasShelf(): boolean {
    return this.shelf !== undefined;
  }

  succeed(): void {
    if (this.failures === 0) return;
    this.failures = 0;
    this.notBeforeMs = -Infinity;
    this.context.problems.set(this.problemSource, undefined);
  }

  /** With no error, the fault has been mended, and the read only has to be made again. */
  fail(error: LogError | undefined): void {
    const { problems, clock, random } = this.context;
    const backoff = error?.kind === "corrupt" ? CORRUPT_BACKOFF : KAFKA_BACKOFF;
    this.notBeforeMs = clock.nowMs() + backoffMs(backoff, ++this.failures, random);
    // One miss is how a change of leader looks, and the next try mends it.
    if (this.failures > 1 || error?.kind !== "unreachable") problems.set(this.problemSource, error);
  }

  /** Keeps a read's pieces until the last is taken, or they are dropped. */
  shelve({ pieces, bytes }: ReadResult): void {
    this.shelf = { pieces: pieces[Symbol.iterator](), bytes };
    this.weigh(bytes);
  }

  /** Throws a LogError for one that cannot be read. */
  takePiece(): Piece | undefined {
    const next = this.shelf?.pieces.next();
    if (this.shelf === undefined || next?.done !== false) {
      this.dropShelf();
      return undefined;
    }
    this.weigh(this.shelf.bytes + (next.value.restBytes ?? 0));
    return next.value;
  }

  dropShelf(): void {
    this.shelf = undefined;
    this.weigh(0);
  }

  private weigh(bytes: number): void {
    this.context.board.usage.payloadBytes += bytes - this.shelfBytes;
    this.shelfBytes = bytes;
  }
}
