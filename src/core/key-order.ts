import { KeyLine } from "./key-line.js";
import type { Message } from "./message.js";
import type { Ordering } from "./policy.js";
import { COST_BYTES, type Usage } from "./usage.js";

/** The lines of one partition: one for each key with open messages, or one for all, or none. */
export class KeyOrder {
  private readonly lines = new Map<string, KeyLine>();
  /** How many offsets stand behind the head of their line. */
  parked = 0;

  constructor(
    readonly ordering: Ordering,
    private readonly usage: Usage,
  ) {}

  /** Puts a message at the back of its line. Undefined for one that is unordered. */
  join(message: Message): KeyLine | undefined {
    const key = this.keyOf(message);
    if (key === null) return undefined;
    let line = this.lines.get(key);
    if (line === undefined) {
      line = new KeyLine(key, message.offset);
      this.lines.set(key, line);
      this.usage.fixedBytes += COST_BYTES.keyLine + key.length;
    } else {
      line.push(message.offset);
      this.parked++;
      this.usage.fixedBytes += COST_BYTES.parkedOffset;
    }
    return line;
  }

  /** Starts a line whose head is no message, so that the key's first message has to wait. */
  reserve(key: string): KeyLine | undefined {
    if (this.lines.has(key)) return undefined;
    const line = new KeyLine(key, -1);
    this.lines.set(key, line);
    this.usage.fixedBytes += COST_BYTES.keyLine + key.length;
    return line;
  }

  /** The line in which a message stands, if it does. */
  find(message: Message): KeyLine | undefined {
    const key = this.keyOf(message);
    const line = key === null ? undefined : this.lines.get(key);
    return line?.has(message.offset) ? line : undefined;
  }

  /** Drops a line's head and gives the next, if there is one. */
  advance(line: KeyLine): number | undefined {
    const next = line.shift();
    if (next === undefined) {
      this.lines.delete(line.key);
      this.usage.fixedBytes -= COST_BYTES.keyLine + line.key.length;
    } else {
      this.parked--;
      this.usage.fixedBytes -= COST_BYTES.parkedOffset;
    }
    return next;
  }

  /** Gives its memory back. */
  close(): void {
    for (const key of this.lines.keys()) this.usage.fixedBytes -= COST_BYTES.keyLine + key.length;
    this.usage.fixedBytes -= this.parked * COST_BYTES.parkedOffset;
    this.lines.clear();
    this.parked = 0;
  }

  private keyOf(message: Message): string | null {
    if (this.ordering === "none") return null;
    return this.ordering === "key" ? message.keyText() : "";
  }
}
