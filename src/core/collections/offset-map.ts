const PAGE_OFFSETS = 16;

interface Page<T> {
  readonly index: number;
  readonly slots: (T | undefined)[];
  count: number;
}

/**
 * A map by offset. Neighbours share a page, and the last page used is remembered, so most calls touch
 * no hash table. With a plain Map, its growing and shrinking was the largest cost of a message.
 */
export class OffsetMap<T> {
  private readonly pages = new Map<number, Page<T>>();
  private recent: Page<T> | undefined = undefined;

  get(offset: number): T | undefined {
    return this.page(offset)?.slots[offset % PAGE_OFFSETS];
  }

  /** The offset must not be in the map. */
  add(offset: number, value: T): void {
    let page = this.page(offset);
    if (page === undefined) {
      page = { index: Math.floor(offset / PAGE_OFFSETS), slots: new Array(PAGE_OFFSETS), count: 0 };
      this.pages.set(page.index, page);
      this.recent = page;
    }
    page.slots[offset % PAGE_OFFSETS] = value;
    page.count++;
  }

  /** The offset must be in the map. */
  delete(offset: number): void {
    const page = this.page(offset) as Page<T>;
    page.slots[offset % PAGE_OFFSETS] = undefined;
    if (--page.count > 0) return;
    this.pages.delete(page.index);
    this.recent = undefined;
  }

  /** Roughly in order. Values may be deleted meanwhile. */
  *values(): Generator<T> {
    for (const { slots } of this.pages.values()) for (const value of slots) if (value !== undefined) yield value;
  }

  private page(offset: number): Page<T> | undefined {
    const index = Math.floor(offset / PAGE_OFFSETS);
    if (this.recent?.index !== index) this.recent = this.pages.get(index);
    return this.recent;
  }
}
