import type { CopyKey, CopyOrigin } from "../../core/checkpoint/copy-record.js";
import { SortedMap } from "../../core/collections/sorted-map.js";
import { NO_TOPIC_ID } from "../../log/log.js";

const UNUSABLE = -1;
const MAX_EPOCHS = 64;

export type CopyOwner = Omit<CopyKey, "offset">;

/**
 * Where the state topic has the copies of one group's messages of one partition. A copy from another origin than
 * the partition has now may be of another message with the same offset.
 */
export class CopyIndex {
  /** Goes up with each change. */
  version = 0;
  private readonly positions = new SortedMap();
  /** That of the newest copy, and the position from which all have it. */
  private topicId: string | undefined;
  private topicFrom = 0;
  /** The latest epochs, each with the position of its first copy. */
  private epochs: { readonly epoch: number; readonly from: number }[] = [];

  constructor(readonly owner: CopyOwner) {}

  get size(): number {
    return this.positions.size;
  }

  /** The lowest offset at or above `from` that has a copy of any origin, or Infinity. */
  next(from: number): number {
    return this.positions.next(from);
  }

  /** Its offset in the state topic, if it has a copy from this topic. */
  positionOf(offset: number, topicId: string): number | undefined {
    const position = this.positions.get(offset);
    return position !== undefined && position >= this.topicFrom && this.isOfTopic(topicId) ? position : undefined;
  }

  /** Whether its copy is from an earlier topic of the same name. */
  isOfOtherTopic(offset: number, topicId: string): boolean {
    return this.positions.get(offset) !== UNUSABLE && this.positionOf(offset, topicId) === undefined;
  }

  /** Whether it has a copy from this very epoch. */
  has(offset: number, { topicId, epoch }: CopyOrigin): boolean {
    return this.positionOf(offset, topicId) !== undefined && this.epochOf(offset) === epoch;
  }

  epochOf(offset: number): number | undefined {
    const position = this.positions.get(offset) ?? UNUSABLE;
    return this.epochs.findLast(({ from }) => from <= position)?.epoch;
  }

  /** In the order of the state topic. */
  put(offset: number, position: number, origin: CopyOrigin): void {
    if (!this.isOfTopic(origin.topicId)) this.topicFrom = position;
    if (this.epochs.at(-1)?.epoch !== origin.epoch)
      this.epochs = [...this.epochs, { epoch: origin.epoch, from: position }].slice(-MAX_EPOCHS);
    this.topicId = origin.topicId;
    this.positions.set(offset, position);
    this.version++;
  }

  /** Its record cannot be used, and stays known so that it goes when its message finishes. */
  putUnusable(offset: number): void {
    this.positions.set(offset, UNUSABLE);
    this.version++;
  }

  delete(offset: number): void {
    this.positions.delete(offset);
    this.version++;
  }

  private isOfTopic(topicId: string): boolean {
    const known = this.topicId;
    return known === topicId || known === NO_TOPIC_ID || topicId === NO_TOPIC_ID;
  }
}
