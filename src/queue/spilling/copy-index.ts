import type { CopyKey, CopyOrigin } from "../../core/checkpoint/copy-record.js";
import { SortedMap } from "../../core/collections/sorted-map.js";
import { NO_TOPIC_ID } from "../../log/log.js";

const UNUSABLE = -1;

export type CopyOwner = Omit<CopyKey, "offset">;

/**
 * Where the state topic has the copies of one group's messages of one partition. It knows the origin of the newest
 * only. A copy from before that origin began may be of another message with the same offset.
 */
export class CopyIndex {
  /** Goes up with each change. */
  version = 0;
  private readonly positions = new SortedMap();
  private origin: CopyOrigin | undefined;
  private topicFrom = 0;
  private epochFrom = 0;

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
    return this.origin?.epoch === epoch && (this.positionOf(offset, topicId) ?? -1) >= this.epochFrom;
  }

  /** In the order of the state topic. */
  put(offset: number, position: number, origin: CopyOrigin): void {
    if (!this.isOfTopic(origin.topicId)) this.topicFrom = position;
    if (this.origin?.epoch !== origin.epoch) this.epochFrom = position;
    this.origin = origin;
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
    const known = this.origin?.topicId;
    return known === topicId || known === NO_TOPIC_ID || topicId === NO_TOPIC_ID;
  }
}
