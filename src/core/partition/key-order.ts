import { NO_KEY } from "../checkpoint/patch.js";
import { COST_BYTES, type Usage } from "../memory/usage.js";
import type { Message } from "../message.js";
import type { Ordering } from "../policy.js";
import { hashKey } from "./key-hash.js";
import { KeyLine } from "./key-line.js";
import { LineTable } from "./line-table.js";
import type { Rows } from "./rows/rows.js";
import { ShortLines } from "./rows/short-lines.js";

/** A line of this many keeps its object, which then adds little to each of its messages. */
export const LONG_LINE = 96;
/** A line that has stood still for longer than this many moves of others counts as if it had been no longer. */
const MOST_APART = 65_536;

/**
 * The lines of one partition: one for each key with open messages, or one for all, or none. A line is known by its
 * key's hash. A short one whose messages are all rows has no object until it is asked for.
 */
export class KeyOrder {
  readonly moves = {
    /** How often a line has moved up. */
    count: 0,
    /** Over any stretch, its growth for each move is about the length of all the lines that moved, together. */
    lengthSum: 0,
    /** How many messages have been parked since one was free or a line ran out. */
    joinedInARow: 0,
  };
  private readonly lines: LineTable;
  private readonly short: ShortLines;

  constructor(
    readonly ordering: Ordering,
    private readonly rows: Rows,
    floor: () => number,
    private readonly usage: Usage,
    seed: number,
  ) {
    this.lines = new LineTable(seed);
    this.short = new ShortLines(rows, floor, seed);
  }

  /** Puts a message at the back of its line. Undefined for one that is unordered. */
  join(message: Message): KeyLine | undefined {
    if (this.ordering === "none") return undefined;
    const key = this.ordering === "key" ? message.keyText() : "";
    const line = key === null ? undefined : this.lineOf(hashKey(key), key);
    this.moves.joinedInARow = line?.head === undefined ? 0 : this.moves.joinedInARow + 1;
    line?.push(message.offset);
    return line;
  }

  /** The same for a row. Returns whether it comes first. */
  joinAsRow(keyHash: number, offset: number): boolean {
    if (keyHash === NO_KEY) return true;
    if (this.lines.get(keyHash) === undefined && this.short.mayHold(offset)) {
      const ahead = this.short.countOf(keyHash);
      if (ahead + 1 < LONG_LINE) {
        this.short.add(keyHash, [offset]);
        return ahead === 0;
      }
    }
    const line = this.lineOf(keyHash);
    line.push(offset);
    return line.head === offset;
  }

  /** A key's line, which is made with no message in it if there is none. */
  lineOf(keyHash: number, key?: string): KeyLine {
    const found = this.lines.get(keyHash);
    if (found !== undefined) return found;
    const line = new KeyLine(keyHash, key, this.short.take(keyHash));
    this.lines.add(line);
    this.usage.keep(bytesOf(line));
    return line;
  }

  /** A key's line, if that has an object. */
  find(keyHash: number): KeyLine | undefined {
    return this.lines.get(keyHash);
  }

  /** Whether its key lets a row go. It makes no object. */
  isFree(keyHash: number, offset: number): boolean {
    if (keyHash === NO_KEY) return true;
    return this.lines.get(keyHash)?.isFreeFor(offset) ?? this.short.headOf(keyHash) === offset;
  }

  /** The key, if it is known, and about how many messages its line has. It makes no object. */
  peek(keyHash: number): { readonly key: string | undefined; readonly length: number } {
    return this.lines.get(keyHash) ?? { key: undefined, length: this.short.countOf(keyHash) };
  }

  /** Drops a line's head and gives the next, if there is one. */
  advance(line: KeyLine): number | undefined {
    const next = line.shift();
    if (next !== undefined) this.noteMove(line);
    else {
      this.moves.joinedInARow = 0;
      this.dropIfUnused(line);
    }
    return next;
  }

  /** For each move of this line, how many all lines have lately made. Infinity until it has moved twice. */
  movesApart({ lastMove, movesApart }: KeyLine): number {
    return movesApart === 0 ? Infinity : Math.max(movesApart, this.moves.count - lastMove);
  }

  dropIfUnused(line: KeyLine): void {
    if (line.length === 0 && line.leases === 0) this.drop(line);
  }

  /** Lets a line's object go, if it is short and only rows stand in it. `isFinished` ones are left out. */
  shrink(line: KeyLine, isFinished: (offset: number) => boolean): void {
    if (line.length >= LONG_LINE || line.leases > 0) return;
    const offsets: number[] = [];
    for (let place = line.length - 1; place >= 0; place--) {
      const offset = line.at(place) as number;
      if (this.rows.stateOf(offset) !== undefined && this.short.mayHold(offset)) offsets.push(offset);
      else if (!isFinished(offset)) return;
    }
    this.drop(line);
    this.short.add(line.hash, offsets.reverse());
  }

  /** Gives its memory back. */
  close(): void {
    for (const line of this.lines.takeAll()) this.usage.keep(-bytesOf(line));
    this.short.clear();
  }

  private noteMove(line: KeyLine): void {
    const { moves } = this;
    const apart = Math.min(MOST_APART, ++moves.count - line.lastMove);
    if (line.lastMove > 0) {
      line.movesApart = line.movesApart === 0 ? apart : Math.floor((line.movesApart + apart) / 2);
      moves.lengthSum += line.length * apart;
    }
    line.lastMove = moves.count;
  }

  private drop(line: KeyLine): void {
    this.lines.delete(line);
    this.usage.keep(-bytesOf(line));
  }
}

function bytesOf({ key }: KeyLine): number {
  return COST_BYTES.keyLine + (key?.length ?? 0);
}
