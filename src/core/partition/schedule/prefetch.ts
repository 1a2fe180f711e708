import type { Rows } from "../rows/rows.js";
import type { Timetable } from "./timetable.js";

/** A lap starts once a row is due this soon. */
const PREFETCH_LEAD_MS = 5000;
/** How far ahead a lap looks: the first of these for whose rows there is room, or else the least. */
const SPANS_MS = [60_000, 20_000, 10_000, 5000, 2500];
const LEAST_SPAN_MS = 1200;
const MAX_REST_MS = 2500;

/**
 * Has the payloads of scheduled rows fetched before they are due, in **laps** up through the offsets. Each lap takes
 * the rows that are due before its horizon, so that scattered ones share reads. A row that it misses is fetched when due.
 */
export class Prefetch {
  private horizon = -Infinity;
  /** Infinity between laps. */
  private next = Infinity;
  private notBeforeMs = -Infinity;

  constructor(
    private readonly rows: Rows,
    private readonly timetable: Timetable,
  ) {}

  /** A message that is due by this time should have its payload. */
  get horizonMs(): number {
    return Math.max(this.horizon, this.timetable.wallMs + PREFETCH_LEAD_MS);
  }

  /** Where to read now, with room for `most` more messages. */
  offset(most: number, nowMs: number): number | undefined {
    const { rows } = this;
    const { wallMs } = this.timetable;
    if (rows.counts.scheduled === 0 || most < 1) this.next = Infinity;
    else if (this.next === Infinity && nowMs >= this.notBeforeMs && rows.nextScheduledMs <= wallMs + PREFETCH_LEAD_MS) {
      const spanMs = SPANS_MS.find((each) => rows.countScheduledBy(wallMs + each, most) <= most) ?? LEAST_SPAN_MS;
      this.horizon = wallMs + spanMs;
      this.notBeforeMs = nowMs + Math.min(MAX_REST_MS, spanMs / 2);
      this.next = 0;
    }
    this.next = this.firstWanted(this.next);
    return this.next === Infinity ? undefined : this.next;
  }

  /** The first row from an offset on that the last lap wanted, or Infinity. */
  firstWanted(from: number): number {
    return from === Infinity ? from : this.rows.firstScheduledBy(this.horizon, from);
  }

  wants(scheduledAtMs: number): boolean {
    return scheduledAtMs <= this.horizon;
  }

  noteRead(from: number, to: number): void {
    if (from <= this.next && this.next < to) this.next = to;
  }

  /** The clock has stepped back. */
  startOver(): void {
    this.horizon = -Infinity;
    this.next = Infinity;
  }
}
