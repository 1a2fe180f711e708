import type { Hold, Holder } from "../core/lease/hold.js";
import { type LeaseRef, prefixOf } from "../core/lease/lease-id.js";
import type { Run } from "../core/lease/run.js";
import { holdOf, type RunPart, RunTable, type RunTerms } from "../core/lease/run-table.js";

/** The leases that this replica's streams have in the runs of one other owner. */
export class BorrowedRuns {
  /** By the prefix of their ids. None is empty. */
  private readonly tables = new Map<string, RunTable<RunTerms>>();
  /** How many each stream has. None is 0. */
  private readonly counts = new Map<Holder, number>();

  get isEmpty(): boolean {
    return this.tables.size === 0;
  }

  has(holder: Holder): boolean {
    return this.counts.has(holder);
  }

  /** Gives the weight of the whole run. */
  add({ ids, stretch, from, to }: Run, holder: Holder, nowMs: number): Hold {
    const table = this.tables.get(ids.prefix) ?? new RunTable();
    const terms = { holder, ids, sizes: stretch.sizes, sinceMs: nowMs };
    this.tables.set(ids.prefix, table);
    table.add(terms, from, to);
    this.counts.set(holder, (this.counts.get(holder) ?? 0) + to - from);
    return holdOf(terms, from, to);
  }

  /** Holds for the leases that it has under this id, if they are `holder`'s. The caller must end them, or claim them. */
  take({ scope, offset, serial, count }: LeaseRef, holder?: Holder): Hold[] {
    const prefix = prefixOf(scope);
    const table = serial === 1 ? this.tables.get(prefix) : undefined;
    if (table === undefined || (holder !== undefined && count === 1 && table.find(offset)?.holder !== holder))
      return [];
    return this.remove(prefix, offset, offset + count).map(({ terms, from, to }) => holdOf(terms, from, to));
  }

  /** The same for all that a stream has, with one lease in each hold. */
  takeAll(holder: Holder): Hold[] {
    if (!this.has(holder)) return [];
    return [...this.tables.values()]
      .flatMap(({ parts }) => parts.filter(({ terms }) => terms.holder === holder))
      .flatMap(({ terms, from, to }) => this.remove(terms.ids.prefix, from, to))
      .flatMap(({ terms, from, to }) =>
        Array.from({ length: to - from }, (_, index) => holdOf(terms, from + index, from + index + 1)),
      );
  }

  private remove(prefix: string, first: number, end: number): RunPart<RunTerms>[] {
    const table = this.tables.get(prefix) as RunTable<RunTerms>;
    const parts = table.take(first, end);
    if (table.count === 0) this.tables.delete(prefix);
    for (const { terms, from, to } of parts) {
      const left = (this.counts.get(terms.holder) as number) - (to - from);
      if (left === 0) this.counts.delete(terms.holder);
      else this.counts.set(terms.holder, left);
    }
    return parts;
  }
}
