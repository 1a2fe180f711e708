import type { Batch } from "../core/intake.js";
import type { Holding } from "./holding.js";
import type { ReadResult } from "./log.js";

/** One kind of read on one partition: forward, or again for dropped payloads. */
export class Track {
  /** Set while a read is out. */
  abort: AbortController | undefined = undefined;
  failures = 0;
  notBeforeMs = -Infinity;
  /** Batches that have been fetched but not decoded. They follow on from the ledger's position. */
  private shelf: { readonly batches: Iterator<Batch>; readonly bytes: number } | undefined = undefined;

  constructor(
    readonly holding: Holding,
    readonly again: boolean,
  ) {}

  get problemSource(): string {
    return this.again ? `${this.holding.name} again` : this.holding.name;
  }

  get hasShelf(): boolean {
    return this.shelf !== undefined;
  }

  /** Keeps a read's batches, and counts their memory, until the last is taken or they are dropped. */
  shelve({ batches, bytes }: ReadResult): void {
    this.dropShelf();
    this.shelf = { batches: batches[Symbol.iterator](), bytes };
    this.holding.ledger.board.usage.payloadBytes += bytes;
  }

  /** Throws a LogError for a batch that cannot be read. */
  takeBatch(): Batch | undefined {
    const next = this.shelf?.batches.next();
    if (next?.done === false) return next.value;
    this.dropShelf();
    return undefined;
  }

  dropShelf(): void {
    this.holding.ledger.board.usage.payloadBytes -= this.shelf?.bytes ?? 0;
    this.shelf = undefined;
  }
}
