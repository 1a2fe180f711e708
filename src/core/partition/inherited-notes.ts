import type { Usage } from "../memory/usage.js";

/** What an earlier owner knew of a message that has no live lease. */
export interface InheritedNote {
  readonly offset: number;
  readonly attempts: number;
  readonly hasExpired: boolean;
  /** Its retry time, which may have passed. */
  readonly dueAtMs: number;
}

const COLUMNS = 3;

/**
 * The notes of messages that have not been read yet, as rows of 24 bytes. A checkpoint can have over a thousand, so
 * as open messages those of a few partitions could fill a small budget before anything is read.
 */
export class InheritedNotes {
  private rows: Float64Array;
  /** The rows before this one have been passed by the reader. */
  private next = 0;

  constructor(
    notes: readonly InheritedNote[],
    private readonly usage: Usage,
  ) {
    const sorted = [...notes].sort((a, b) => a.offset - b.offset);
    this.rows = Float64Array.from(
      sorted.flatMap(({ offset, attempts, hasExpired, dueAtMs }) => [
        offset,
        attempts * 2 + Number(hasExpired),
        dueAtMs,
      ]),
    );
    this.weigh(this.rows.byteLength);
  }

  /** Infinity if there is none. */
  get firstOffset(): number {
    return this.next < this.rows.length ? (this.rows[this.next] as number) : Infinity;
  }

  /** There must be one. */
  shift(): InheritedNote {
    const note = this.at(this.next);
    this.next += COLUMNS;
    if (this.next === this.rows.length) this.close();
    return note;
  }

  find(offset: number): InheritedNote | undefined {
    for (let row = this.next; (this.rows[row] ?? Infinity) <= offset; row += COLUMNS)
      if (this.rows[row] === offset) return this.at(row);
    return undefined;
  }

  *[Symbol.iterator](): Iterator<InheritedNote> {
    for (let row = this.next; row < this.rows.length; row += COLUMNS) yield this.at(row);
  }

  /** Gives its memory back. */
  close(): void {
    this.weigh(-this.rows.byteLength);
    this.rows = new Float64Array(0);
    this.next = 0;
  }

  private at(row: number): InheritedNote {
    const [offset = 0, packed = 0, dueAtMs = 0] = this.rows.subarray(row, row + COLUMNS);
    return { offset, dueAtMs, attempts: Math.floor(packed / 2), hasExpired: packed % 2 === 1 };
  }

  private weigh(bytes: number): void {
    this.usage.keep(bytes);
    this.usage.inherit(bytes);
  }
}
