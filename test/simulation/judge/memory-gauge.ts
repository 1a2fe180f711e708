import { BatchRead } from "../batches.js";
import { type Message, type ReadResult, WireSlab } from "../sublet.js";

/** P4: weighs the messages and reads that one server still has, by following every reference from its replica. */
export class MemoryGauge {
  private largestReadBytes = 0;
  private largestMessageBytes = 0;
  /** What it had when last weighed, and all that it has been given since. */
  private mostBytes = 0;
  private messageClass: unknown;

  /** `outside` has the objects that it is given, and that lead back to the simulator. */
  constructor(
    private readonly replica: object,
    private readonly outside: readonly object[],
  ) {}

  handedOut({ bytes, pieces, withStretches }: ReadResult) {
    // Messages that are opened from a stretch are copies.
    this.mostBytes += withStretches === undefined ? bytes : 2 * bytes;
    this.largestReadBytes = Math.max(this.largestReadBytes, bytes);
    for (const { messages } of pieces) {
      for (const message of messages) this.largestMessageBytes = Math.max(this.largestMessageBytes, message.bytes);
      this.messageClass ??= messages[0]?.constructor;
    }
  }

  /** What is wrong, if it has more than the budget, one read and one message. */
  check(maxBufferBytes: number) {
    const allowedBytes = maxBufferBytes + this.largestReadBytes + this.largestMessageBytes;
    if (this.mostBytes > allowedBytes) this.mostBytes = this.weigh();
    if (this.mostBytes <= allowedBytes) return undefined;
    return `holds ${this.mostBytes} bytes, with a budget of ${maxBufferBytes} and reads of up to ${this.largestReadBytes}`;
  }

  private weigh() {
    const reads: BatchRead[] = [];
    const messages = new Set<Message>();
    const slabs = new Set<WireSlab>();
    const seen = new Set<unknown>([this.replica, ...this.outside]);
    const todo = [this.replica];
    const visit = (value: unknown) => {
      if (typeof value !== "object" || value === null || seen.has(value)) return;
      seen.add(value);
      if (value instanceof BatchRead) reads.push(value);
      else if (value instanceof WireSlab) slabs.add(value);
      else if (value.constructor === this.messageClass) messages.add(value as Message);
      else if (!ArrayBuffer.isView(value)) todo.push(value);
    };
    for (let object = todo.pop(); object !== undefined; object = todo.pop()) {
      if (object instanceof Map) for (const key of object.keys()) visit(key);
      const isCollection = object instanceof Map || object instanceof Set;
      for (const value of isCollection ? (object as Set<unknown>).values() : Object.values(object)) visit(value);
    }
    // A message is part of its read, for as long as that is kept.
    for (const { all } of reads)
      for (const piece of all) for (const message of piece.messages) messages.delete(message);
    for (const read of reads) for (const slab of read.slabs) slabs.delete(slab);
    const slabBytes = [...slabs].reduce((sum, { data }) => sum + data.length, 0);
    return [...reads, ...messages].reduce((sum, { bytes }) => sum + bytes, slabBytes);
  }
}
