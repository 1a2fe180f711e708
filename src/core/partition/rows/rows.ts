import { Heap, type HeapNode } from "../../collections/heap.js";
import { COST_BYTES, type Usage } from "../../memory/usage.js";
import { ErrorList } from "./error-list.js";
import type { Row, RowState } from "./row.js";
import { baseOf, RowPage } from "./row-page.js";

const MAX_PAGE_ROWS = 512;
/** Two neighbours that have no more than this together become one. */
const MERGE_ROWS = 384;

/**
 * The open messages of one partition that have been shrunk to rows, by offset. They lie in pages, and only the pages
 * are sorted by time, so a row costs no object and no place in a heap.
 */
export class Rows {
  private readonly tallies: Record<RowState, number> = { unread: 0, parked: 0, delayed: 0, due: 0, scheduled: 0 };
  /** In order. None is empty. */
  private pages: RowPage[] = [];
  private byTime = new Heap<RowPage>();
  private byWall = new Heap<HeapNode<RowPage>>();
  private readonly errors: ErrorList;
  private total = 0;
  private tried = 0;
  private inheritedBytes = 0;
  // Where the last search ended: a page's place in `pages`, and an index in it.
  private at = 0;
  private index = 0;
  /** The last answer of `nextDue`, until another row becomes due or stops being so. */
  private due: { readonly from: number; readonly suspectsBelow: number; readonly offset: number } | undefined =
    undefined;

  /** A page whose rank on the wall clock is known to be exact, until a row goes or moves. */
  private exact: HeapNode<RowPage> | undefined = undefined;

  constructor(private readonly usage: Usage) {
    this.errors = new ErrorList(usage);
  }

  get size(): number {
    return this.total;
  }

  get counts(): Readonly<Record<RowState, number>> {
    return this.tallies;
  }

  /** How many have had an attempt, or are waived. */
  get triedCount(): number {
    return this.tried;
  }

  /** One past the highest offset, or 0. */
  get ceiling(): number {
    const last = this.pages.at(-1);
    return last === undefined ? 0 : last.offsetAt(last.count - 1) + 1;
  }

  /** When `advance` may next have something to do. */
  get nextDueMs(): number {
    return this.byTime.peek()?.rank ?? Infinity;
  }

  /** The first scheduled time, or Infinity. */
  get nextScheduledMs(): number {
    // Only a page that has lost its first row can have too low a rank.
    for (let node = this.byWall.peek(); node !== undefined && node !== this.exact; node = this.byWall.peek()) {
      const firstMs = node.value.advanceWall(-Infinity, () => undefined);
      if (firstMs === node.rank) this.exact = node;
      else this.rankOnWall(node.value, firstMs);
    }
    return this.byWall.peek()?.rank ?? Infinity;
  }

  stateOf(offset: number): RowState | undefined {
    return this.find(offset)?.stateAt(this.index);
  }

  keyHashOf(offset: number): number | undefined {
    return this.find(offset)?.keyHashAt(this.index);
  }

  dueAtMsOf(offset: number): number | undefined {
    return this.find(offset)?.dueAtMsAt(this.index);
  }

  scheduledAtMsOf(offset: number): number | undefined {
    return this.find(offset)?.scheduledAtMsAt(this.index);
  }

  get(offset: number): Row | undefined {
    const page = this.find(offset);
    return page && this.read(page, this.index);
  }

  /** The lowest offset at or above `from` that has a row, or Infinity. */
  next(from: number): number {
    const page = this.seek(from);
    if (page === undefined) return Infinity;
    return this.index < page.count ? page.offsetAt(this.index) : (this.pages[this.at + 1]?.offsetAt(0) ?? Infinity);
  }

  /** The same for the rows that are due. Of suspects, only those count that have had fewer attempts than `suspectsBelow`. */
  nextDue(from: number, suspectsBelow: number): number {
    if (this.tallies.due === 0) return Infinity;
    if (this.due?.suspectsBelow !== suspectsBelow || from < this.due.from || from > this.due.offset) {
      const [row] = this.select(
        from,
        (page) => page.hasDue(suspectsBelow),
        (page, index) => page.isDueAt(index, suspectsBelow),
      );
      this.due = { from, suspectsBelow, offset: row?.offset ?? Infinity };
    }
    return this.due.offset;
  }

  /** The same for the rows that are scheduled for no later than a time. */
  firstScheduledBy(wallMs: number, from: number): number {
    const [row] = this.select(
      from,
      (page) => page.scheduledCount > 0 && page.onWall.rank <= wallMs,
      (page, index) => page.isScheduledBy(index, wallMs),
    );
    return row?.offset ?? Infinity;
  }

  /** How many those are. It stops counting soon after `most`. */
  countScheduledBy(wallMs: number, most: number): number {
    let count = 0;
    for (const { value: page, rank } of this.byWall) {
      if (count > most) break;
      for (let index = 0; rank <= wallMs && index < page.count; index++) if (page.isScheduledBy(index, wallMs)) count++;
    }
    return count;
  }

  /** In order from an offset on. No row may be added or removed meanwhile. */
  inStates(states: readonly RowState[], from = 0): Iterable<Row> {
    const hasAny = states.some((state) => this.tallies[state] > 0);
    return this.select(
      from,
      (page) => hasAny && states.some((state) => page.mayHave(state)),
      (page, index) => states.includes(page.stateAt(index)),
    );
  }

  /** The same for those that have had an attempt, or are waived. */
  withAttempts(): Iterable<Row> {
    return this.select(
      0,
      ({ triedCount }) => triedCount > 0,
      (page, index) => page.isTriedAt(index),
    );
  }

  /** Counts the unread rows as inherited until the last has been read, so that none keeps another from being read. */
  inheritUnread(): void {
    this.inheritedBytes = this.tallies.unread * COST_BYTES.row;
    this.usage.inherit(this.inheritedBytes);
  }

  /** Its offset must have no row. */
  add(row: Row): void {
    const page = this.makeRoom(row.offset);
    // Rows that come in order will soon fill the last page.
    const isLast = this.index === page.count && page === this.pages[this.pages.length - 1];
    page.insert(this.index, row, this.errors.use(row.error), isLast ? Math.min(MAX_PAGE_ROWS, page.count * 2) : 0);
    this.total++;
    if (row.attempts > 0 || row.isWaived) this.tried++;
    this.usage.keepRows(COST_BYTES.row);
    this.tally(row.state, 1);
    if (row.state === "delayed") this.wakeBy(page, row.dueAtMs);
    else if (row.state === "scheduled") this.wakeOnWall(page, row.scheduledAtMs);
  }

  /** Returns whether it had a row. */
  delete(offset: number): boolean {
    const page = this.find(offset);
    if (page === undefined) return false;
    const { at, index } = this;
    this.total--;
    if (page.isTriedAt(index)) this.tried--;
    this.exact = undefined;
    this.usage.keepRows(-COST_BYTES.row);
    this.tally(page.stateAt(index), -1);
    this.errors.release(page.errorIdAt(index));
    page.remove(index);
    if (page.count === 0) this.dropPage(at);
    else if (!this.merge(at) && at > 0) this.merge(at - 1);
    return true;
  }

  /** The offset must have a row. */
  setState(offset: number, state: RowState): void {
    const page = this.find(offset) as RowPage;
    this.tally(page.stateAt(this.index), -1);
    this.tally(state, 1);
    page.setState(this.index, state);
    if (state === "delayed") this.wakeBy(page, page.dueAtMsAt(this.index));
    else if (state === "scheduled") this.wakeOnWall(page, page.scheduledAtMsAt(this.index));
  }

  /** Makes due the delayed rows whose time has come. */
  advance(nowMs: number): void {
    for (let page = this.byTime.peek(); page !== undefined && page.rank <= nowMs; page = this.byTime.peek()) {
      const before = page.dueCount;
      const nextMs = page.advance(nowMs);
      this.tally("delayed", before - page.dueCount);
      this.tally("due", page.dueCount - before);
      if (nextMs === Infinity) this.byTime.remove(page);
      else this.byTime.set(page, nextMs);
    }
  }

  /** The same for the scheduled rows. One that its key holds back is parked instead. `isFree` must change no row. */
  advanceWall(wallMs: number, isFree: (keyHash: number, offset: number) => boolean): void {
    for (let node = this.byWall.peek(); node !== undefined && node.rank <= wallMs; node = this.byWall.peek()) {
      const page = node.value;
      const nextMs = page.advanceWall(wallMs, (index) => {
        const state = isFree(page.keyHashAt(index), page.offsetAt(index)) ? "due" : "parked";
        page.endSchedule(index, state);
        this.tally("scheduled", -1);
        this.tally(state, 1);
      });
      this.rankOnWall(page, nextMs);
    }
  }

  /** Gives its memory back. */
  close(): void {
    for (const [state, count] of Object.entries(this.tallies)) this.tally(state as RowState, -count);
    this.usage.keepRows(-this.total * COST_BYTES.row);
    this.errors.close();
    this.pages = [];
    this.byTime = new Heap();
    this.byWall = new Heap();
    this.total = 0;
    this.tried = 0;
  }

  private read(page: RowPage, index: number): Row {
    return page.rowAt(index, this.errors.textOf(page.errorIdAt(index)));
  }

  private *select(
    from: number,
    mayHave: (page: RowPage) => boolean,
    isChosen: (page: RowPage, index: number) => boolean,
  ): Generator<Row> {
    if (this.seek(from) === undefined) return;
    for (let { at, index } = this; at < this.pages.length; at++, index = 0) {
      const page = this.pages[at] as RowPage;
      if (mayHave(page)) for (; index < page.count; index++) if (isChosen(page, index)) yield this.read(page, index);
    }
  }

  private tally(state: RowState, change: number): void {
    this.tallies[state] += change;
    if (state === "due") this.due = undefined;
    if (this.inheritedBytes === 0 || this.tallies.unread > 0) return;
    this.usage.inherit(-this.inheritedBytes);
    this.inheritedBytes = 0;
  }

  private wakeBy(page: RowPage, dueAtMs: number): void {
    if (page.heapIndex < 0 || dueAtMs < page.rank) this.byTime.set(page, dueAtMs);
  }

  private wakeOnWall({ onWall }: RowPage, atMs: number): void {
    if (!onWall.isInHeap || atMs < onWall.rank) this.byWall.set(onWall, atMs);
  }

  private rankOnWall({ onWall }: RowPage, atMs: number): void {
    if (atMs === Infinity) this.byWall.remove(onWall);
    else this.byWall.set(onWall, atMs);
  }

  /** After rows have moved from one page to another. */
  private wakeLike(from: RowPage, to: RowPage): void {
    if (from.heapIndex >= 0) this.wakeBy(to, from.rank);
    if (from.onWall.isInHeap) this.wakeOnWall(to, from.onWall.rank);
    this.exact = undefined;
  }

  private find(offset: number): RowPage | undefined {
    const page = this.seek(offset);
    return page !== undefined && this.index < page.count && page.offsetAt(this.index) === offset ? page : undefined;
  }

  /** Goes to the last page that starts at or below the offset, or else the first, and to where its row would stand. */
  private seek(offset: number): RowPage | undefined {
    if (this.total === 0) return undefined;
    const { pages } = this;
    // A walk asks for one row after another.
    const current = pages[this.at];
    if (current !== undefined && this.index + 1 < current.count && current.offsetAt(this.index + 1) === offset) {
      this.index++;
      return current;
    }
    const startsBy = (at: number): boolean => at < pages.length && (pages[at] as RowPage).offsetAt(0) <= offset;
    if (!startsBy(this.at) || startsBy(this.at + 1)) {
      this.at = 0;
      for (let high = pages.length - 1; this.at < high; ) {
        const middle = (this.at + high + 1) >>> 1;
        if (startsBy(middle)) this.at = middle;
        else high = middle - 1;
      }
    }
    const page = pages[this.at] as RowPage;
    this.index = page.search(offset);
    return page;
  }

  /** Gives the page for a new row, and leaves `index` at its place there. */
  private makeRoom(offset: number): RowPage {
    const page = this.seek(offset);
    const base = baseOf(offset);
    if (page?.base === base && page.count < MAX_PAGE_ROWS) return page;
    const added = new RowPage(base);
    const { at, index } = this;
    const isLast = at === this.pages.length - 1 && index === page?.count;
    if (page?.base !== base || isLast) {
      const next = index > 0 ? this.pages[at + 1] : undefined;
      this.index = 0;
      if (next?.base === base && next.count < MAX_PAGE_ROWS) return next;
      this.pages.splice(page === undefined || index === 0 ? 0 : at + 1, 0, added);
      return added;
    }
    page.moveTo(added, MAX_PAGE_ROWS / 2);
    this.pages.splice(at + 1, 0, added);
    this.wakeLike(page, added);
    return this.seek(offset) as RowPage;
  }

  /** With the next page, if they are small enough. */
  private merge(at: number): boolean {
    const [page, next] = [this.pages[at] as RowPage, this.pages[at + 1]];
    if (next?.base !== page.base || page.count + next.count > MERGE_ROWS) return false;
    next.moveTo(page, 0);
    this.wakeLike(next, page);
    this.dropPage(at + 1);
    return true;
  }

  private dropPage(at: number): void {
    const page = this.pages[at] as RowPage;
    this.byTime.remove(page);
    this.byWall.remove(page.onWall);
    this.pages.splice(at, 1);
  }
}
