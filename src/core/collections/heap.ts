export interface Ranked {
  rank: number;
  /** Where it stands in its heap: -1 for nowhere. An item is in at most one. */
  heapIndex: number;
  before: this | undefined;
  after: this | undefined;
}

/** Puts a value in a heap. A value that must be in several has one of these for each. */
export class HeapNode<T> implements Ranked {
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;

  constructor(readonly value: T) {}

  get isInHeap(): boolean {
    return this.heapIndex >= 0;
  }
}

const NOWHERE = -1;
const IN_RUN = 2 ** 30 - 1;

/**
 * A priority queue, lowest rank first, from which any item can leave. Ranks here nearly always
 * arrive in order (offsets, tickets, deadlines), so those items form a linked run at O(1) each, and
 * only the others go into a binary heap.
 */
export class Heap<T extends Ranked> {
  size = 0;
  private first: T | undefined = undefined;
  private last: T | undefined = undefined;
  private readonly items: T[] = [];

  peek(): T | undefined {
    const { first, items } = this;
    if (items.length === 0) return first;
    return first !== undefined && first.rank <= (items[0] as T).rank ? first : items[0];
  }

  /** In no order. Nothing may be added or removed meanwhile. */
  *[Symbol.iterator](): Iterator<T> {
    for (let item = this.first; item !== undefined; item = item.after) yield item;
    yield* this.items;
  }

  /** Adds an item, or moves one that is already here. */
  set(item: T, rank: number): void {
    this.remove(item);
    item.rank = rank;
    const { last } = this;
    if (last !== undefined && last.rank > rank) {
      // Were it left there, one far deadline would send all that follow it to the heap.
      this.remove(last);
      this.push(last);
    }
    if (this.last !== undefined && this.last.rank > rank) {
      this.push(item);
      return;
    }
    item.heapIndex = IN_RUN;
    item.before = this.last;
    if (this.last === undefined) this.first = item;
    else this.last.after = item;
    this.last = item;
    this.size++;
  }

  remove(item: T): void {
    const { heapIndex, before, after } = item;
    if (heapIndex === NOWHERE) return;
    item.heapIndex = NOWHERE;
    this.size--;
    if (heapIndex !== IN_RUN) {
      const moved = this.items.pop() as T;
      if (moved !== item) this.settle(moved, heapIndex);
      return;
    }
    if (before === undefined) this.first = after;
    else before.after = after;
    if (after === undefined) this.last = before;
    else after.before = before;
    item.before = undefined;
    item.after = undefined;
  }

  private push(item: T): void {
    this.size++;
    this.settle(item, this.items.push(item) - 1);
  }

  private settle(item: T, from: number): void {
    const { items } = this;
    const { rank } = item;
    let at = from;
    while (at > 0) {
      const above = (at - 1) >> 1;
      const parent = items[above] as T;
      if (parent.rank <= rank) break;
      items[at] = parent;
      parent.heapIndex = at;
      at = above;
    }
    for (let below = at * 2 + 1; below < items.length; below = at * 2 + 1) {
      if (below + 1 < items.length && (items[below + 1] as T).rank < (items[below] as T).rank) below++;
      const child = items[below] as T;
      if (child.rank >= rank) break;
      items[at] = child;
      child.heapIndex = at;
      at = below;
    }
    items[at] = item;
    item.heapIndex = at;
  }
}
