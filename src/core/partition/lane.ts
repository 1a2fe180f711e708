import { Heap, HeapNode } from "../collections/heap.js";
import type { OpenMessage } from "./open-message.js";

/** The open messages of one partition that are in one state, lowest rank first. */
export class Lane {
  private readonly heap = new Heap<OpenMessage>();
  private loaded = 0;

  get size(): number {
    return this.heap.size;
  }

  /** The sizes of those that have their payload. */
  get loadedBytes(): number {
    return this.loaded;
  }

  get first(): OpenMessage | undefined {
    return this.heap.peek();
  }

  /** In no order. */
  list(): OpenMessage[] {
    return [...this.heap];
  }

  add(message: OpenMessage, rank: number): void {
    this.heap.set(message, rank);
    if (message.payload !== undefined) this.loaded += message.bytes;
  }

  remove(message: OpenMessage): void {
    this.heap.remove(message);
    if (message.payload !== undefined) this.loaded -= message.bytes;
  }

  /** One of its messages has gained or lost its payload. */
  weigh(bytes: number): void {
    this.loaded += bytes;
  }
}

/** A lane that also finds its smallest message, for streams that have few bytes free. */
export class SizedLane extends Lane {
  private readonly bySize = new Heap<HeapNode<OpenMessage>>();
  private readonly nodes = new Map<OpenMessage, HeapNode<OpenMessage>>();
  private total = 0;

  /** The sizes of all its messages, with a payload or not. */
  get totalBytes(): number {
    return this.total;
  }

  get smallest(): OpenMessage | undefined {
    return this.bySize.peek()?.value;
  }

  override add(message: OpenMessage, rank: number): void {
    super.add(message, rank);
    const node = new HeapNode(message);
    this.nodes.set(message, node);
    this.bySize.set(node, message.bytes);
    this.total += message.bytes;
  }

  override remove(message: OpenMessage): void {
    super.remove(message);
    this.bySize.remove(this.nodes.get(message) as HeapNode<OpenMessage>);
    this.nodes.delete(message);
    this.total -= message.bytes;
  }
}
