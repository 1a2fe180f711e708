import { Heap } from "../collections/heap.js";
import type { Stream } from "./stream.js";

/** Added to the rank of a silent stream, to put it behind all the others. */
const SILENT_RANK = 2 ** 50;

/** The streams that have room, in the order of their turns. */
export class StreamLine {
  private readonly plain = new Heap<Stream>();
  /** Those that wait for a message that is set aside. */
  private readonly choosy = new Set<Stream>();
  private tickets = 0;

  /** How many take plain messages. */
  get size(): number {
    return this.plain.size;
  }

  get first(): Stream | undefined {
    return this.plain.peek();
  }

  /** Those that take plain messages, in no order. Nothing may change meanwhile. */
  [Symbol.iterator](): Iterator<Stream> {
    return this.plain[Symbol.iterator]();
  }

  /** Those with room that take no plain message. */
  get waitingForSetAside(): ReadonlySet<Stream> {
    return this.choosy;
  }

  /** Those that wait for a set-aside message first. */
  list(): Stream[] {
    return [...this.choosy, ...[...this.plain].sort((a, b) => a.rank - b.rank)];
  }

  /** Puts a stream in the line, or takes it out. A stream calls this whenever anything about it has changed. */
  review(stream: Stream): void {
    const hasRoom = stream.isListening && stream.credit.places > 0;
    if (hasRoom && !stream.takesPlain) this.choosy.add(stream);
    else if (this.choosy.size > 0) this.choosy.delete(stream);
    if (!hasRoom || !stream.takesPlain) this.plain.remove(stream);
    else if (stream.heapIndex < 0 || stream.rank >= SILENT_RANK !== stream.isSilent) this.enqueue(stream);
  }

  sendToBack(stream: Stream): void {
    this.plain.remove(stream);
    this.review(stream);
  }

  /** Takes a stream out until `putBack`, with its turn kept. */
  skip(stream: Stream): void {
    this.plain.remove(stream);
  }

  putBack(stream: Stream): void {
    this.plain.set(stream, stream.rank);
    this.review(stream);
  }

  private enqueue(stream: Stream): void {
    this.plain.set(stream, ++this.tickets + (stream.isSilent ? SILENT_RANK : 0));
  }
}
