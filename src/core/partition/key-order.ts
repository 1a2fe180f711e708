import { COST_BYTES, type Usage } from "../memory/usage.js";
import type { Message } from "../message.js";
import type { Ordering } from "../policy.js";
import { KeyLine } from "./key-line.js";
import { LineTable } from "./line-table.js";

/** The lines of one partition: one for each key with open messages, or one for all, or none. */
export class KeyOrder {
  private readonly lines: LineTable;
  /** How many offsets stand behind the head of their line. */
  parked = 0;

  constructor(
    readonly ordering: Ordering,
    private readonly usage: Usage,
    seed: number,
  ) {
    this.lines = new LineTable(seed);
  }

  /** Puts a message at the back of its line. Undefined for one that is unordered. */
  join(message: Message): KeyLine | undefined {
    const key = this.keyOf(message);
    if (key === null) return undefined;
    const hash = this.lines.hash(key);
    const line = this.lines.get(key, hash);
    if (line === undefined) return this.start(key, hash, message.offset);
    line.push(message.offset);
    this.parked++;
    this.usage.fixedBytes += COST_BYTES.parkedOffset;
    return line;
  }

  /** Starts a line whose head is no message, so that the key's first message has to wait. */
  reserve(key: string): KeyLine | undefined {
    const hash = this.lines.hash(key);
    return this.lines.get(key, hash) === undefined ? this.start(key, hash, -1) : undefined;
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
    if (next === undefined) {
      this.lines.delete(line);
      this.usage.fixedBytes -= COST_BYTES.keyLine + line.key.length;
    } else {
      this.parked--;
      this.usage.fixedBytes -= COST_BYTES.parkedOffset;
    }
    return next;
  }

  /** Gives its memory back. */
  close(): void {
    for (const { key } of this.lines.takeAll()) this.usage.fixedBytes -= COST_BYTES.keyLine + key.length;
    this.usage.fixedBytes -= this.parked * COST_BYTES.parkedOffset;
    this.parked = 0;
  }

  private start(key: string, hash: number, head: number): KeyLine {
    const line = new KeyLine(key, hash, head);
    this.lines.add(line);
    this.usage.fixedBytes += COST_BYTES.keyLine + key.length;
    return line;
  }

  private keyOf(message: Message): string | null {
    if (this.ordering === "none") return null;
    return this.ordering === "key" ? message.keyText() : "";
  }
}
