export interface Ranked {
  rank: number;
  /** Where it stands in its heap, or -1. An item is in at most one heap. */
  heapIndex: number;
}

/** A binary min-heap whose items know their place, so that any of them leaves in O(log n). */
export class Heap<T extends Ranked> {
  private readonly items: T[] = [];

  get size(): number {
    return this.items.length;
  }

  peek(): T | undefined {
    return this.items[0];
  }

  /** Adds an item, or moves one that is already here. */
  set(item: T, rank: number): void {
    item.rank = rank;
    if (item.heapIndex < 0) item.heapIndex = this.items.push(item) - 1;
    this.settle(item, item.heapIndex);
  }

  remove(item: T): void {
    if (item.heapIndex < 0) return;
    const last = this.items.pop() as T;
    if (last !== item) this.settle(last, item.heapIndex);
    item.heapIndex = -1;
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
