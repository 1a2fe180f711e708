import type { Hold, Holder } from "../core/lease/hold.js";
import { type LeaseRef, prefixOf } from "../core/lease/lease-id.js";
import type { Run } from "../core/lease/run.js";
import { holdOf, RunTable, type RunTerms } from "../core/lease/run-table.js";

/** The leases that one stream has in runs of another owner, until that owner reports their ends. */
export class BorrowedRuns {
  /** By the prefix of their ids. None is empty. */
  private readonly tables = new Map<string, RunTable<RunTerms>>();

  get isEmpty(): boolean {
    return this.tables.size === 0;
  }

  /** Gives the weight of the whole run. */
  add({ ids, stretch, from, to }: Run, holder: Holder, nowMs: number): Hold {
    const table = this.tables.get(ids.prefix) ?? new RunTable();
    const terms = { holder, ids, sizes: stretch.sizes, sinceMs: nowMs };
    this.tables.set(ids.prefix, table);
    table.add(terms, from, to);
    return holdOf(terms, from, to);
  }

  /** A hold for each of the leases that it has under this id. The caller must end them, or claim them. */
  take({ scope, offset, serial, count }: LeaseRef): Hold[] {
    const prefix = prefixOf(scope);
    const table = serial === 1 ? this.tables.get(prefix) : undefined;
    const parts = table?.take(offset, offset + count) ?? [];
    if (table?.count === 0) this.tables.delete(prefix);
    return parts.map(({ terms, from, to }) => holdOf(terms, from, to));
  }

  /** The same for all, with one lease in each hold. */
  takeAll(): Hold[] {
    const parts = [...this.tables.values()].flatMap((table) => table.parts);
    this.tables.clear();
    return parts.flatMap(({ terms, from, to }) =>
      Array.from({ length: to - from }, (_, index) => holdOf(terms, from + index, from + index + 1)),
    );
  }

  clear(): void {
    this.tables.clear();
  }
}
