import type { Sizes } from "../records/stretch.js";
import { Hold, type Holder } from "./hold.js";
import type { LeaseIdWriter } from "./lease-id.js";

/** What all parts of one run share. */
export interface RunTerms {
  readonly holder: Holder;
  readonly ids: LeaseIdWriter;
  readonly sizes: Sizes;
  readonly sinceMs: number;
}

/** Consecutive offsets of one run. */
export interface RunPart<Terms extends RunTerms> {
  readonly terms: Terms;
  from: number;
  to: number;
}

/** The places of a part on its stream. Only whoever has taken the part out of its table may end them. */
export function holdOf({ holder, ids, sizes, sinceMs }: RunTerms, from: number, to: number): Hold {
  return new Hold(holder, sizes.between(from, to), "none", sinceMs, ids, from, 1, to - from);
}

/** What is left of the runs of one partition and term. A run is one row until something is taken from its middle. */
export class RunTable<Terms extends RunTerms> {
  /** By offset. */
  private readonly rows: RunPart<Terms>[] = [];
  private leases = 0;

  /** How many leases it has. */
  get count(): number {
    return this.leases;
  }

  get parts(): readonly Readonly<RunPart<Terms>>[] {
    return this.rows;
  }

  /** It must overlap no other. */
  add(terms: Terms, from: number, to: number): void {
    this.rows.splice(this.firstEndingAbove(from), 0, { terms, from, to });
    this.leases += to - from;
  }

  find(offset: number): Terms | undefined {
    const row = this.rows[this.firstEndingAbove(offset)];
    return row !== undefined && row.from <= offset ? row.terms : undefined;
  }

  /** Removes all that it has from `from` up to `to`, and gives it. */
  take(from: number, to: number): RunPart<Terms>[] {
    const { rows } = this;
    const taken: RunPart<Terms>[] = [];
    let first = this.firstEndingAbove(from);
    let end = first;
    for (; end < rows.length && (rows[end] as RunPart<Terms>).from < to; end++) {
      const row = rows[end] as RunPart<Terms>;
      const part = { terms: row.terms, from: Math.max(from, row.from), to: Math.min(to, row.to) };
      taken.push(part);
      this.leases -= part.to - part.from;
      if (row.from < from) {
        if (row.to > to) rows.splice(end + 1, 0, { terms: row.terms, from: to, to: row.to });
        row.to = from;
        first++;
      } else if (row.to > to) {
        row.from = to;
        break;
      }
    }
    if (end > first) rows.splice(first, end - first);
    return taken;
  }

  private firstEndingAbove(offset: number): number {
    let low = 0;
    for (let high = this.rows.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((this.rows[middle] as RunPart<Terms>).to <= offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
