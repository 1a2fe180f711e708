import { COST_BYTES, type Usage } from "../memory/usage.js";
import type { Message } from "../message.js";
import type { Ordering } from "../policy.js";
import { KeyLine } from "./key-line.js";
import { LineTable } from "./line-table.js";

/** The lines of one partition: one for each key with open messages, or one for all, or none. */
export class KeyOrder {
  private readonly lines: LineTable;
  private behind = 0;

  constructor(
    readonly ordering: Ordering,
    private readonly usage: Usage,
    seed: number,
  ) {
    this.lines = new LineTable(seed);
  }

  /** How many offsets stand behind the head of their line. */
  get parked(): number {
    return this.behind;
  }

  /** Puts a message at the back of its line. Undefined for one that is unordered. */
  join(message: Message): KeyLine | undefined {
    const key = this.keyOf(message);
    if (key === null) return undefined;
    const hash = this.lines.hash(key);
    const line = this.lines.get(key, hash);
    if (line === undefined) return this.start(key, hash, message.offset);
    if (line.length > 0) this.park(1);
    line.push(message.offset);
    return line;
  }

  /** A key's line, which is made with no message in it if there is none. */
  lineOf(key: string): KeyLine {
    const hash = this.lines.hash(key);
    return this.lines.get(key, hash) ?? this.start(key, hash, undefined);
  }

  /** The line in which a message stands, if it does. */
  find(message: Message): KeyLine | undefined {
    const key = this.keyOf(message);
    const line = key === null ? undefined : this.lines.get(key, this.lines.hash(key));
    return line?.has(message.offset) ? line : undefined;
  }

  /** Drops a line's head and gives the next, if there is one. */
  advance(line: KeyLine): number | undefined {
    const next = line.shift();
    if (next === undefined) this.dropIfUnused(line);
    else this.park(-1);
    return next;
  }

  dropIfUnused(line: KeyLine): void {
    if (line.length > 0 || line.leases > 0) return;
    this.lines.delete(line);
    this.usage.keep(-COST_BYTES.keyLine - line.key.length);
  }

  /** Gives its memory back. */
  close(): void {
    for (const { key } of this.lines.takeAll()) this.usage.keep(-COST_BYTES.keyLine - key.length);
    this.park(-this.behind);
  }

  private park(count: number): void {
    this.behind += count;
    this.usage.keep(count * COST_BYTES.parkedOffset);
  }

  private start(key: string, hash: number, head: number | undefined): KeyLine {
    const line = new KeyLine(key, hash, head);
    this.lines.add(line);
    this.usage.keep(COST_BYTES.keyLine + key.length);
    return line;
  }

  private keyOf(message: Message): string | null {
    if (this.ordering === "none") return null;
    return this.ordering === "key" ? message.keyText() : "";
  }
}
