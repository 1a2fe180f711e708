import type { Lag } from "./api.js";
import { span } from "./format.js";

export const WINDOW_MS = 300_000;
/** Rates are averaged over about this long. */
const RATE_MS = 10_000;

export interface Point {
  readonly atMs: number;
  readonly backlog: number;
  /** Offsets a second. Undefined until there are two readings. */
  readonly arriving: number | undefined;
  readonly finishing: number | undefined;
}

/** One queue's last few minutes, as this page has seen them. Rates come from offsets, so they hold across restarts of replicas. */
export class History {
  /** How much of the latest backlog is scheduled, or under key order may wait behind that. */
  private notDue = 0;
  points: (Point & { readonly end: number })[] = [];

  get latest(): Point | undefined {
    return this.points.at(-1);
  }

  add({ partitions, totalBacklog }: Lag, atMs: number): void {
    if (partitions.some(({ endOffset }) => Number(endOffset) < 0)) return;
    const [backlog, end] = [
      Number(totalBacklog),
      partitions.reduce((sum, { endOffset }) => sum + Number(endOffset), 0),
    ];
    this.notDue = partitions.reduce(
      (sum, each) =>
        sum +
        Number(each.scheduled) +
        (Number(each.oldestAge.slice(0, -1)) === 0 && Number(each.scheduled) > 0 ? Number(each.parked) : 0),
      0,
    );
    const earlier = this.points.findLast((point) => atMs - point.atMs >= RATE_MS) ?? this.points[0];
    const rate = (change: number): number | undefined =>
      earlier && Math.max(0, change / ((atMs - earlier.atMs) / 1000));
    const arrived = end - (earlier?.end ?? 0);
    this.points = this.points.filter((point) => atMs - point.atMs <= WINDOW_MS);
    this.points.push({
      atMs,
      backlog,
      end,
      arriving: rate(arrived),
      finishing: rate(arrived - (backlog - (earlier?.backlog ?? 0))),
    });
  }

  timeToDrain(): string {
    const { backlog, arriving, finishing } = this.latest ?? {};
    if (backlog === 0) return "Drained";
    if (backlog !== undefined && backlog <= this.notDue) return "Nothing is due";
    if (backlog === undefined || arriving === undefined || finishing === undefined) return "…";
    if (finishing > arriving) return span((backlog - this.notDue) / (finishing - arriving));
    return finishing === 0 ? "Stalled" : finishing < arriving * 0.9 ? "Growing" : "Steady";
  }
}

const histories = new Map<string, History>();

export function historyOf(queue: string): History {
  const history = histories.get(queue) ?? new History();
  histories.set(queue, history);
  return history;
}
