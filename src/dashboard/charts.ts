import type { PartitionLag } from "./api.js";
import { h } from "./dom.js";
import { count, span } from "./format.js";
import type { Point } from "./history.js";

type Series = "backlog" | "arriving" | "finishing";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [540, 140, 54, 8, 20];
const MIN_SPAN_MS = 30_000;

function spanMs(points: readonly Point[]): number {
  return Math.max(MIN_SPAN_MS, (points.at(-1)?.atMs ?? 0) - (points[0]?.atMs ?? 0));
}

/** The next round number up that halves evenly. */
function ceiling(points: readonly Point[], series: readonly Series[]): number {
  const most = Math.max(2, ...points.flatMap((point) => series.map((name) => point[name] ?? 0)));
  const unit = 10 ** Math.floor(Math.log10(most));
  return ([2, 4, 6, 8, 10].find((step) => step * unit >= most) ?? 10) * unit;
}

function plot(points: readonly Point[], series: readonly Series[]): Element[] {
  const [top, lengthMs, nowMs] = [ceiling(points, series), spanMs(points), points.at(-1)?.atMs ?? 0];
  const floor = HEIGHT - BOTTOM;
  return series.flatMap((name, index) => {
    const known = points.filter((point) => point[name] !== undefined);
    const xs = known.map(({ atMs }) => (WIDTH - ((nowMs - atMs) / lengthMs) * (WIDTH - LEFT)).toFixed(1));
    const line = known
      .map((point, at) => `${xs[at]} ${(floor - ((point[name] ?? 0) / top) * (floor - TOP)).toFixed(1)}`)
      .join("L");
    if (known.length === 0) return [];
    return index === 0
      ? [h("path.area", { d: `M${xs[0]} ${floor}L${line}V${floor}Z` }), h("path.trace", { d: `M${line}` })]
      : [h("path.trace.second", { d: `M${line}` })];
  });
}

export function chart(label: string, points: readonly Point[], series: readonly Series[]): Element {
  const top = ceiling(points, series);
  const grid = [0, 0.5, 1].map((share) => {
    const y = HEIGHT - BOTTOM - share * (HEIGHT - BOTTOM - TOP);
    const value = (top * share).toLocaleString("en-US", { notation: "compact" });
    return [
      h("line", { x1: LEFT, x2: WIDTH, y1: y, y2: y }),
      h("text", { x: LEFT - 8, y: y + 4, "text-anchor": "end" }, value),
    ];
  });
  const times = [
    h("text", { x: LEFT, y: HEIGHT - 4 }, `${span(spanMs(points) / 1000)} ago`),
    h("text", { x: WIDTH, y: HEIGHT - 4, "text-anchor": "end" }, "now"),
  ];
  return h(
    "svg.chart",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    grid,
    times,
    plot(points, series),
  );
}

export function sparkline(points: readonly Point[]): Element {
  const viewBox = `${LEFT} 0 ${WIDTH - LEFT} ${HEIGHT - BOTTOM + TOP}`;
  return h("svg.spark", { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" }, plot(points, ["backlog"]));
}

export const STRIP_PARTS = ["committed", "finished", "leased", "delayed", "scheduled", "waiting", "unread"] as const;
const COMMITTED_WIDTH = 8;
/** So that one message stays visible beside a million. */
const MIN_WIDTH = 2;

/** A partition's offsets by state. What is committed gets a fixed width, since it only grows. */
export function strip(lag: PartitionLag): Element {
  const [leased, delayed, waiting] = [Number(lag.leased), Number(lag.delayed), Number(lag.ready) + Number(lag.parked)];
  const [total, backlog, scheduled] = [Number(lag.lag), Number(lag.backlog), Number(lag.scheduled)];
  const unread = backlog - leased - delayed - scheduled - waiting;
  const sizes = { finished: total - backlog, leased, delayed, scheduled, waiting, unread };
  const parts = Object.entries(sizes).filter(([, size]) => size > 0);
  const sum = parts.reduce((all, [, size]) => all + size, 0);
  let x = parts.length === 0 ? 100 : COMMITTED_WIDTH;
  const committed = h(
    "rect.committed",
    { width: x, height: 1 },
    h("title", {}, `committed up to ${count(lag.committedOffset)}`),
  );
  const rest = parts.map(([name, size]) => {
    const width = MIN_WIDTH + (size / sum) * (100 - COMMITTED_WIDTH - MIN_WIDTH * parts.length);
    x += width;
    return h(`rect.${name}`, { x: x - width, width, height: 1 }, h("title", {}, `${count(size)} ${name}`));
  });
  const label = parts.map(([name, size]) => `${count(size)} ${name}`).join(", ") || "all committed";
  return h(
    "svg.strip",
    { viewBox: "0 0 100 1", preserveAspectRatio: "none", role: "img", "aria-label": label },
    committed,
    rest,
  );
}
