import { call, type Explanation, type Lag } from "./api.js";
import { sparkline } from "./charts.js";
import { type Child, h, table } from "./dom.js";
import { causePill, count, perSecond } from "./format.js";
import { historyOf } from "./history.js";

/** With more queues than this, each refresh takes the next few in turn. */
const QUEUES_PER_REFRESH = 12;

const known = new Map<string, { readonly lag: Lag; readonly explanation: Explanation }>();
let next = 0;

/** All queues at a glance. */
export async function overview(): Promise<Child> {
  const { queues } = await call("ListQueues", {});
  next = next >= queues.length ? 0 : next;
  const due = queues.slice(next, next + QUEUES_PER_REFRESH);
  next += QUEUES_PER_REFRESH;
  await Promise.allSettled(
    due.map(async ({ name: queue }) => {
      const [lag, explanation] = await Promise.all([call("GetLag", { queue }), call("Explain", { queue })]);
      historyOf(queue).add(lag, Date.now());
      known.set(queue, { lag, explanation });
    }),
  );
  const rows = queues.map(({ name, workers }) => {
    const { lag, explanation } = known.get(name) ?? {};
    const history = historyOf(name);
    return [
      h("a", { href: `#/queues/${encodeURIComponent(name)}` }, name),
      explanation ? causePill(explanation.cause, explanation.advice) : "…",
      lag ? count(lag.totalBacklog) : "…",
      sparkline(history.points),
      perSecond(history.latest?.finishing),
      history.timeToDrain(),
      count(workers),
    ];
  });
  const head = ["Queue", "State", "#Backlog", "Trend", "#Finishing", "#Time to drain", "#Workers"];
  return [
    h("h1", {}, "Queues"),
    h(
      "section.card",
      {},
      table(head, rows, "There is no queue to show. Start the server with --topic, or make one with CreateQueue."),
    ),
  ];
}
