import { type CopyKey, type CopyOrigin, decodeCopy, decodeCopyKey } from "../../core/checkpoint/copy-record.js";
import type { Message } from "../../core/message.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { Piece, ReadResult, Watermarks } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import type { SourcePartition } from "../ownership/known-commits.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { CopyIndex } from "../spilling/copy-index.js";
import { keyOf } from "../spilling/state-follower.js";
import type { StateTopic } from "../spilling/state-topic.js";

const PIECE_MESSAGES = 64;
/** Neighbours that were copied at different times lie apart in the state topic. One read looks in this many places. */
const FETCHES_EACH = 8;

/** The copies that the state topic has of one queue's messages. It serves them in place of what retention has removed. */
export class Copies {
  constructor(
    private readonly context: QueueContext,
    readonly topic: StateTopic,
  ) {}

  indexOf({ topic, partition }: PartitionId): CopyIndex | undefined {
    return this.topic.follower.copiesOf({ group: this.context.settings.group, topic, partition });
  }

  keyOf({ topic, partition }: OwnedPartition, offset: number): CopyKey {
    return { group: this.context.settings.group, topic, partition, offset };
  }

  /** The first unfinished offset from `from` on that has a copy, or Infinity. */
  next(owned: OwnedPartition, from: number): number {
    const index = this.indexOf(owned);
    if (index === undefined) return Infinity;
    const { finished } = owned.ledger.progress;
    const isSound = (offset: number): boolean =>
      index.positionOf(offset, owned.source.id) !== undefined && !isStale(owned, index, offset);
    let offset = index.next(from);
    while (offset < Infinity && (finished.has(offset) || !isSound(offset))) offset = index.next(offset + 1);
    return offset;
  }

  /** All such offsets below one. */
  allBelow(owned: OwnedPartition, end: number): number[] {
    const found: number[] = [];
    for (let offset = this.next(owned, 0); offset < end; offset = this.next(owned, offset + 1)) found.push(offset);
    return found;
  }

  /**
   * For a partition that starts with no commit: the offsets below one that have copies. A state topic that is missing or
   * denied counts as empty. It fails with a LogError.
   */
  async findBelow(id: SourcePartition, end: number): Promise<number[]> {
    const error = await this.topic.follower.sync().then(() => undefined, asLogError);
    if (error !== undefined && !isAbsence(error)) throw error;
    const index = this.indexOf(id);
    const found: number[] = [];
    for (let offset = index?.next(0) ?? end; offset < end; offset = index?.next(offset + 1) ?? end)
      if (index?.positionOf(offset, id.source.id) !== undefined) found.push(offset);
    return found;
  }

  /**
   * Resolves once all of a partition's copies are known. A state topic that is missing or denied counts as empty,
   * unless there is word of copies. It fails with a LogError.
   */
  async learn(owned: OwnedPartition): Promise<void> {
    const { exposure, name } = owned;
    const error = await this.topic.follower.sync().then(() => undefined, asLogError);
    if (error === undefined) exposure.knowsCopies = true;
    if (error === undefined || (isAbsence(error) && !exposure.hasCopies && this.indexOf(owned) === undefined)) return;
    const why = `${name} waits for topic "${this.topic.name}", which may have copies of messages that retention has removed: ${error.message}`;
    throw new LogError(error.kind === "denied" ? "denied" : "unreachable", why, { acl: error.acl });
  }

  /** Whether a read at this offset is for `read`, and not for the partition itself. */
  serves(owned: OwnedPartition, offset: number): boolean {
    const startOffset = owned.marks?.startOffset ?? 0;
    if (offset >= startOffset) return false;
    const first = this.next(owned, offset);
    return (
      first < startOffset && (first === owned.ledger.progress.finished.nextMissing(offset) || this.mayPassOver(owned))
    );
  }

  /** As the partition would have answered, but with a piece that `isLost` for unfinished offsets that have no copy. */
  async read(owned: OwnedPartition, offset: number, maxBytes: number): Promise<ReadResult> {
    const marks = owned.marks as Watermarks;
    const { finished } = owned.ledger.progress;
    const values = new Map<number, Uint8Array>();
    let fetches = 0;
    const pieces: Piece[] = [];
    let messages: Message[] = [];
    let bytes = 0;
    let from = offset;
    const endPiece = (): void => {
      if (messages.length > 0) pieces.push({ messages, nextOffset: from });
      messages = [];
    };
    for (
      let next = this.next(owned, from);
      next < marks.startOffset && bytes < maxBytes;
      next = this.next(owned, from)
    ) {
      if (!values.has(next) && fetches++ < FETCHES_EACH) {
        await this.fetch(owned, next, fetches === 1 ? maxBytes : Math.ceil(maxBytes / 4), values);
        if (this.next(owned, from) !== next) continue;
      }
      const value = values.get(next);
      const copy = value && decodeCopy(next, value);
      const hasLosses = finished.nextMissing(from) < next;
      if (copy === undefined || (hasLosses && !this.mayPassOver(owned))) break;
      if (hasLosses || messages.length >= PIECE_MESSAGES) endPiece();
      if (hasLosses) pieces.push({ messages: [], nextOffset: next, isLost: true });
      messages.push(copy);
      bytes += copy.bytes + 1;
      from = next + 1;
    }
    endPiece();
    if (pieces.length === 0)
      throw new LogError("unreachable", `the copies of ${owned.name} changed while they were read`);
    return { marks: owned.marks ?? marks, pieces, bytes };
  }

  /** The timestamp of the message at an offset that has a copy. */
  async timestampAt(owned: OwnedPartition, offset: number): Promise<number> {
    const values = new Map<number, Uint8Array>();
    await this.fetch(owned, offset, 1, values);
    return (decodeCopy(offset, values.get(offset) as Uint8Array) as Message).timestampMs;
  }

  /** Whether an offset with no copy is surely gone, and may be given up. */
  private mayPassOver({ exposure }: OwnedPartition): boolean {
    return this.context.settings.onOffsetOutOfRange !== "fail" && exposure.knowsCopies && this.topic.follower.isCurrent;
  }

  /** Adds the values of one copy and of those that a fetch brings with it, by offset. */
  private async fetch(
    owned: OwnedPartition,
    first: number,
    maxBytes: number,
    values: Map<number, Uint8Array>,
  ): Promise<void> {
    const positionOf = (offset: number): number | undefined => this.indexOf(owned)?.positionOf(offset, owned.source.id);
    const position = positionOf(first) as number;
    const { group, topic, partition } = this.keyOf(owned, first);
    const result = await this.topic.fetch(position, maxBytes).catch(asLogError);
    let nextPosition = position;
    for (const { messages, nextOffset } of result instanceof LogError ? [] : result.pieces) {
      for (const message of messages) {
        const key = decodeCopyKey(keyOf(message));
        const isOurs = key?.group === group && key.topic === topic && key.partition === partition;
        if (isOurs && message.value !== null && positionOf(key.offset) === message.offset)
          values.set(key.offset, message.value);
      }
      nextPosition = nextOffset;
    }
    const value = values.get(first);
    if (value !== undefined && decodeCopy(first, value) !== undefined) return;
    // It may have been written again, or the whole topic may be gone.
    await this.learn(owned);
    const index = this.indexOf(owned);
    if (index !== undefined && nextPosition > position && positionOf(first) === position) index.putUnusable(first);
    const cause = result instanceof LogError ? result.message : "it is not where it was";
    const why = `the copy of offset ${first} of ${owned.name} cannot be read from topic "${this.topic.name}": ${cause}`;
    throw new LogError(result instanceof LogError && result.kind === "denied" ? "denied" : "unreachable", why);
  }
}

/** What a copy that is made now is marked with. */
export function originOf({ source, ledger }: OwnedPartition): CopyOrigin {
  return { topicId: source.id, epoch: ledger.lineage.epoch };
}

/** Whether a copy is of a message that had this offset before the log was cut, or the topic was made again. */
export function isStale({ exposure, source }: OwnedPartition, index: CopyIndex, offset: number): boolean {
  if (index.isOfOtherTopic(offset, source.id)) return true;
  return exposure.cuts.some((cut) => offset >= cut.offset && !cut.laterEpochs.includes(index.epochOf(offset) ?? -1));
}

function isAbsence({ kind, acl }: LogError): boolean {
  return kind === "missing" || acl !== undefined;
}
