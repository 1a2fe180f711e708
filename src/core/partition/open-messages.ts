import { Heap, HeapNode } from "../collections/heap.js";
import { OffsetMap } from "../collections/offset-map.js";
import type { Risk } from "../lease/hold.js";
import { COST_BYTES, type Usage } from "../memory/usage.js";
import type { Message } from "../message.js";
import { Lane, SizedLane } from "./lane.js";
import { type Fate, FINISHED, OpenMessage, type State } from "./open-message.js";

/** Stores one partition's open messages: by offset, and each in the lane of its state. It counts their memory. */
export class OpenMessages {
  /** By offset. */
  readonly parked = new Lane();
  readonly fresh = new Lane();
  readonly loading = new Lane();
  /** First come, first served, so that keys take turns. */
  readonly ready = new Lane();
  readonly setAside: Readonly<Record<Risk, SizedLane>> = {
    none: new SizedLane(),
    suspect: new SizedLane(),
    "last-attempt": new SizedLane(),
  };
  readonly awaitingDeadLetter = new Lane();
  readonly writingDeadLetter = new Lane();
  /** By time. */
  readonly leased = new Lane();
  readonly delayed = new Lane();
  readonly scheduled = new Lane();

  private readonly byOffset = new OffsetMap<OpenMessage>();
  private readonly notRead = new Map<OpenMessage, HeapNode<OpenMessage>>();
  private readonly notReadByOffset = new Heap<HeapNode<OpenMessage>>();
  private readonly inherited = new Set<OpenMessage>();
  private readonly failed = new Set<OpenMessage>();
  private readonly forDeadLetter = new Set<OpenMessage>();
  private count = 0;

  constructor(private readonly usage: Usage) {}

  get size(): number {
    return this.count;
  }

  get setAsideCount(): number {
    const { setAside } = this;
    return setAside.none.size + setAside.suspect.size + setAside["last-attempt"].size;
  }

  /** Those that the reader has not reached. They come from a checkpoint. */
  get unread(): Iterable<OpenMessage> {
    return this.notRead.keys();
  }

  get firstUnread(): OpenMessage | undefined {
    return this.notReadByOffset.peek()?.value;
  }

  isUnread(message: OpenMessage): boolean {
    return this.notRead.size > 0 && this.notRead.has(message);
  }

  /** Those with attempts worth remembering, in the order of their first failure. */
  get withHistory(): ReadonlySet<OpenMessage> {
    return this.failed;
  }

  /** Those whose fate is the dead-letter topic, whatever their state. */
  get deadLetters(): ReadonlySet<OpenMessage> {
    return this.forDeadLetter;
  }

  get(offset: number): OpenMessage | undefined {
    return this.byOffset.get(offset);
  }

  /** Roughly in order. Messages may be forgotten meanwhile. */
  values(): Iterable<OpenMessage> {
    return this.byOffset.values();
  }

  open(offset: number): OpenMessage {
    const message = new OpenMessage(offset);
    this.byOffset.add(offset, message);
    this.count++;
    this.usage.keep(COST_BYTES.openMessage);
    return message;
  }

  openUnread(offset: number): OpenMessage {
    const message = this.open(offset);
    const node = new HeapNode(message);
    this.notRead.set(message, node);
    this.notReadByOffset.set(node, offset);
    this.inherited.add(message);
    this.usage.inherit(COST_BYTES.openMessage);
    return message;
  }

  markRead(message: OpenMessage): void {
    if (!this.isUnread(message)) return;
    this.notReadByOffset.remove(this.notRead.get(message) as HeapNode<OpenMessage>);
    this.notRead.delete(message);
  }

  move(message: OpenMessage, state: State, rank: number): void {
    this.laneOf(message.state)?.remove(message);
    message.state = state;
    this.laneOf(state)?.add(message, rank);
  }

  setPayload(message: OpenMessage, payload: Message | undefined): void {
    const before = message.payload;
    message.payload = payload;
    if (before !== undefined) this.usage.drop(before);
    if (payload !== undefined) {
      this.usage.hold(payload);
      message.bytes = payload.bytes;
      message.timestampMs = Math.max(message.timestampMs, payload.timestampMs);
    }
    this.laneOf(message.state)?.weigh((payload?.bytes ?? 0) - (before?.bytes ?? 0));
  }

  setFate(message: OpenMessage, fate: Fate): void {
    message.fate = fate;
    if (fate.kind === "dead-letter") this.forDeadLetter.add(message);
    else this.forDeadLetter.delete(message);
  }

  /** Keeps its attempts for the checkpoint, and an error for its dead letter. */
  remember(message: OpenMessage, error: string): void {
    const bytes = errorBytes(error) - errorBytes(message.lastError);
    this.usage.keep(bytes);
    if (this.inherited.has(message)) this.usage.inherit(bytes);
    message.lastError = error;
    this.failed.add(message);
  }

  forget(message: OpenMessage): void {
    this.move(message, FINISHED, 0);
    this.setPayload(message, undefined);
    this.byOffset.delete(message.offset);
    this.count--;
    this.markRead(message);
    if (this.failed.size > 0) this.failed.delete(message);
    if (this.forDeadLetter.size > 0) this.forDeadLetter.delete(message);
    const bytes = COST_BYTES.openMessage + errorBytes(message.lastError);
    this.usage.keep(-bytes);
    if (this.inherited.size > 0 && this.inherited.delete(message)) this.usage.inherit(-bytes);
  }

  private laneOf(state: State): Lane | undefined {
    switch (state.kind) {
      case "fresh":
        return this.fresh;
      case "leased":
      case "maybe-leased":
        return this.leased;
      case "unread":
      case "finished":
        return undefined;
      case "parked":
        return this.parked;
      case "ready":
        return this.ready;
      case "loading":
        return this.loading;
      case "set-aside":
        return this.setAside[state.risk];
      case "delayed":
        return this.delayed;
      case "scheduled":
        return this.scheduled;
      case "awaiting-dead-letter":
        return this.awaitingDeadLetter;
      case "writing-dead-letter":
        return this.writingDeadLetter;
    }
  }
}

function errorBytes(error: string): number {
  return 2 * error.length;
}
