import type { MemoryPartition, Message, Piece, ReadResult } from "./sublet.js";

const PIECE_MESSAGES = 8;
/** What Kafka stores for a record beside its content. */
const RECORD_BYTES = 8;

/** A read's answer. It and its iterators are plain objects, so that the judge can see whether a server keeps them. */
export class BatchRead implements ReadResult {
  readonly pieces: Iterable<Piece> = this;

  constructor(
    readonly marks: ReadResult["marks"],
    readonly leaderEpoch: number | undefined,
    readonly all: readonly Piece[],
    readonly bytes: number,
  ) {}

  [Symbol.iterator]() {
    return new PieceIterator(this);
  }
}

class PieceIterator implements Iterator<Piece> {
  private index = 0;

  constructor(private readonly read: BatchRead) {}

  next(): IteratorResult<Piece> {
    const value = this.read.all[this.index++];
    return value === undefined ? { done: true, value } : { done: false, value };
  }
}

/** Remembers which messages a producer wrote together, because Kafka hands out whole batches only. */
export class Batches {
  /** The offsets that are in the same batch as the one before. */
  private readonly joined = new Map<MemoryPartition, Set<number>>();

  written(partition: MemoryPartition, offsets: readonly number[]) {
    const joined = this.joined.get(partition) ?? new Set();
    this.joined.set(partition, joined);
    for (const offset of offsets.slice(1)) joined.add(offset);
  }

  /** The batch at `offset` however large it is, and as many more as fit in `maxBytes`. Each message is a new object. */
  read(partition: MemoryPartition, offset: number, maxBytes: number, seenLeaderEpoch: number | undefined) {
    const { marks, leaderEpoch } = partition.read(offset, 0, seenLeaderEpoch);
    const pieces: Piece[] = [];
    let bytes = 0;
    for (let from = offset; from < marks.endOffset && (bytes < maxBytes || from === offset); ) {
      const { messages, nextOffset } = this.batchAt(partition, from, marks.endOffset);
      const size = messages.reduce((sum, message) => sum + message.bytes + RECORD_BYTES, 0);
      if (from > offset && bytes + size > maxBytes) break;
      for (let at = 0; at === 0 || at < messages.length; at += PIECE_MESSAGES) {
        const next = messages[at + PIECE_MESSAGES];
        const restBytes = next === undefined ? undefined : 0;
        pieces.push({
          messages: messages.slice(at, at + PIECE_MESSAGES),
          nextOffset: next?.offset ?? nextOffset,
          restBytes,
        });
      }
      bytes += size;
      from = nextOffset;
    }
    return new BatchRead(marks, leaderEpoch, pieces, bytes);
  }

  private batchAt(partition: MemoryPartition, offset: number, endOffset: number) {
    const joined = this.joined.get(partition);
    const messages: Message[] = [];
    let nextOffset = offset;
    do {
      const [piece] = partition.read(nextOffset, 1).pieces;
      messages.push(...piece.messages);
      nextOffset = piece.nextOffset;
    } while (nextOffset < endOffset && joined?.has(nextOffset));
    return { messages, nextOffset };
  }
}
