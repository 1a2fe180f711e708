import { stretchesOf } from "./runs.js";
import type { MemoryPartition, Message, Piece, ReadResult, StretchPiece, WireSlab } from "./sublet.js";

const PIECE_MESSAGES = 8;
/** What Kafka stores for a record beside its content. */
const RECORD_BYTES = 8;

/** A read's answer. It and its iterators are plain objects, so that the judge can see whether a server keeps them. */
export class BatchRead implements ReadResult {
  readonly pieces: Iterable<Piece> = this;
  readonly withStretches: Iterable<Piece | StretchPiece> | undefined;

  constructor(
    readonly marks: ReadResult["marks"],
    readonly leaderEpoch: number | undefined,
    readonly all: readonly Piece[],
    readonly bytes: number,
    mixed?: readonly (Piece | StretchPiece)[],
    readonly slabs: readonly WireSlab[] = [],
  ) {
    this.withStretches = mixed && { [Symbol.iterator]: () => new PieceIterator(this, mixed) };
  }

  readonly release = () => {
    for (const slab of this.slabs) slab.release();
  };

  [Symbol.iterator]() {
    return new PieceIterator(this, this.all);
  }
}

class PieceIterator<P> implements Iterator<P> {
  private index = 0;

  constructor(
    readonly read: BatchRead,
    private readonly all: readonly P[],
  ) {}

  next(): IteratorResult<P> {
    const value = this.all[this.index++];
    return value === undefined ? { done: true, value } : { done: false, value };
  }
}

/** Remembers which messages a producer wrote together, because Kafka hands out whole batches only. */
export class Batches {
  /** Whether reads come with stretches too, so that runs can be made. */
  hasStretches = false;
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
    const mixed: (Piece | StretchPiece)[] = [];
    const slabs: WireSlab[] = [];
    let bytes = 0;
    for (let from = offset; from < marks.endOffset && (bytes < maxBytes || from === offset); ) {
      const { messages, nextOffset } = this.batchAt(partition, from, marks.endOffset);
      const size = messages.reduce((sum, message) => sum + message.bytes + RECORD_BYTES, 0);
      if (from > offset && bytes + size > maxBytes) break;
      pieces.push(...cut(messages, nextOffset));
      const stretches = this.hasStretches ? stretchesOf(messages) : [];
      let rest = messages;
      for (const stretch of stretches) {
        const before = rest.filter(({ offset }) => offset < stretch.firstOffset);
        if (before.length > 0) mixed.push(...cut(before, stretch.firstOffset));
        mixed.push({ stretch, nextOffset: stretch.endOffset, restBytes: 0 });
        rest = rest.filter(({ offset }) => offset >= stretch.endOffset);
      }
      if (this.hasStretches && stretches.at(-1)?.endOffset !== nextOffset) mixed.push(...cut(rest, nextOffset));
      if (stretches.length > 0) slabs.push(stretches[0].slab);
      bytes += size;
      from = nextOffset;
    }
    return new BatchRead(marks, leaderEpoch, pieces, bytes, this.hasStretches ? mixed : undefined, slabs);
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

function cut(messages: readonly Message[], nextOffset: number) {
  const pieces: Piece[] = [];
  for (let at = 0; at === 0 || at < messages.length; at += PIECE_MESSAGES) {
    const next = messages[at + PIECE_MESSAGES];
    const restBytes = next === undefined ? undefined : 0;
    pieces.push({
      messages: messages.slice(at, at + PIECE_MESSAGES),
      nextOffset: next?.offset ?? nextOffset,
      restBytes,
    });
  }
  return pieces;
}
