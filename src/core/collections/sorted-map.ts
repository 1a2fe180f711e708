import { upperBound } from "./offset-set.js";

const MAX_PAGE = 512;

interface Page {
  keys: number[];
  values: number[];
}

/** Numbers by number, in order, at about 20 bytes each. */
export class SortedMap {
  /** None is empty. */
  private readonly pages: Page[] = [];
  /** The first key of each. */
  private readonly starts: number[] = [];
  private count = 0;

  get size(): number {
    return this.count;
  }

  get(key: number): number | undefined {
    const page = this.pages[upperBound(this.starts, key) - 1];
    if (page === undefined) return undefined;
    const index = upperBound(page.keys, key) - 1;
    return page.keys[index] === key ? page.values[index] : undefined;
  }

  /** The lowest key at or above `from`, or Infinity. */
  next(from: number): number {
    const at = upperBound(this.starts, from);
    const keys = this.pages[at - 1]?.keys ?? [];
    const index = upperBound(keys, from);
    return keys[index - 1] === from ? from : (keys[index] ?? this.starts[at] ?? Infinity);
  }

  set(key: number, value: number): void {
    const { pages, starts } = this;
    const at = Math.max(0, upperBound(starts, key) - 1);
    if (pages.length === 0) pages.push({ keys: [], values: [] });
    const page = pages[at] as Page;
    const { keys, values } = page;
    const index = upperBound(keys, key);
    if (keys[index - 1] === key) {
      values[index - 1] = value;
      return;
    }
    keys.splice(index, 0, key);
    values.splice(index, 0, value);
    starts[at] = keys[0] as number;
    this.count++;
    if (keys.length <= MAX_PAGE) return;
    const cut = at === pages.length - 1 && index === MAX_PAGE ? MAX_PAGE : MAX_PAGE / 2;
    pages.splice(
      at,
      1,
      ...[[0, cut], [cut]].map((ends) => ({ keys: keys.slice(...ends), values: values.slice(...ends) })),
    );
    starts.splice(at + 1, 0, keys[cut] as number);
  }

  delete(key: number): void {
    const { pages, starts } = this;
    const at = upperBound(starts, key) - 1;
    const page = pages[at];
    const index = page === undefined ? -1 : upperBound(page.keys, key) - 1;
    if (page?.keys[index] !== key) return;
    page.keys.splice(index, 1);
    page.values.splice(index, 1);
    this.count--;
    if (page.keys.length > 0) starts[at] = page.keys[0] as number;
    else for (const list of [pages, starts]) list.splice(at, 1);
  }
}
