import { upperBound } from "../core/collections/offset-set.js";
import type { Message } from "../core/message.js";
import { PlainMessage } from "../core/plain-message.js";
import type { Draft, Piece, ReadResult, Watermarks } from "../log/log.js";
import { LogError, NewLeader } from "../log/log-error.js";

const PIECE_MESSAGES = 8;

/** One partition of the in-memory log. */
export class MemoryPartition {
  private offsets: number[] = [];
  private drafts: Draft[] = [];
  private startOffset = 0;
  private endOffset = 0;
  /** Where the log ended at each election. The leader epoch is their number. */
  private readonly elections: number[] = [];
  /** Called once each, at the next change. */
  readonly watchers = new Set<() => void>();

  get marks(): Watermarks {
    return { startOffset: this.startOffset, stableOffset: this.endOffset, endOffset: this.endOffset };
  }

  append(draft: Draft): number {
    this.offsets.push(this.endOffset);
    this.drafts.push(draft);
    this.skip(1);
    return this.endOffset - 1;
  }

  /** Leaves offsets unused, as transaction markers do. */
  skip(count: number): void {
    this.endOffset += count;
    this.notify();
  }

  /** Removes messages and leaves holes, as compaction does. */
  remove(isRemoved: (offset: number) => boolean): void {
    this.drafts = this.drafts.filter((_, index) => !isRemoved(this.offsets[index] as number));
    this.offsets = this.offsets.filter((offset) => !isRemoved(offset));
  }

  /** Moves the start of the log, as retention does. */
  deleteBefore(offset: number): void {
    this.remove((held) => held < offset);
    this.startOffset = offset;
    this.notify();
  }

  /** Elects a leader whose log ends at `endOffset`. Below the present end, that is an unclean election. */
  elect(endOffset = this.endOffset): void {
    this.remove((held) => held >= endOffset);
    this.endOffset = endOffset;
    this.elections.push(endOffset);
    this.notify();
  }

  hasElectedSince(leaderEpoch = Infinity): boolean {
    return leaderEpoch < this.elections.length;
  }

  offsetAt(timestampMs: number): number {
    return this.offsets[this.drafts.findIndex((draft) => draft.timestampMs >= timestampMs)] ?? this.endOffset;
  }

  read(offset: number, maxBytes: number, leaderEpoch?: number): ReadResult {
    if (this.hasElectedSince(leaderEpoch))
      throw new NewLeader(this.elections.length, Math.min(...this.elections.slice(leaderEpoch)));
    if (offset < this.startOffset || offset > this.endOffset)
      throw new LogError("out-of-range", `offset ${offset} is out of range`);
    const messages: Message[] = [];
    let index = upperBound(this.offsets, offset - 1);
    let bytes = 0;
    for (; index < this.offsets.length && bytes < maxBytes; index++) {
      const draft = this.drafts[index] as Draft;
      const message = new PlainMessage(this.offsets[index] as number, draft.timestampMs, draft);
      messages.push(message);
      bytes += message.bytes + 1;
    }
    const nextOffset = this.offsets[index] ?? this.endOffset;
    const pieces: Piece[] = [];
    for (let from = 0; from < messages.length || (from === 0 && nextOffset > offset); from += PIECE_MESSAGES) {
      const to = from + PIECE_MESSAGES;
      pieces.push({ messages: messages.slice(from, to), nextOffset: messages[to]?.offset ?? nextOffset });
    }
    return { marks: this.marks, leaderEpoch: this.elections.length, pieces, bytes };
  }

  notify(): void {
    const watchers = [...this.watchers];
    this.watchers.clear();
    for (const watcher of watchers) watcher();
  }
}
