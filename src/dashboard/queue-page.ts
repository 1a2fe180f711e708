import {
  CallError,
  call,
  type DeadLetters,
  type Description,
  type Explanation,
  type Lag,
  type Messages,
} from "./api.js";
import { chart, STRIP_PARTS, strip } from "./charts.js";
import { button, type Child, h, table } from "./dom.js";
import { causePill, count, folded, payload, perSecond, span, toneOf, visible } from "./format.js";
import { historyOf } from "./history.js";

const MAX_PARTITIONS = 50;
const MAX_WORKERS = 50;
const MAX_LETTERS = 20;
const MAX_SCHEDULED = 10;

function section(title: string, beside: Child, body: Child): Element {
  return h("section.card", { "aria-label": title }, h("div.row", {}, h("h2", {}, title), beside), body);
}

function partitions(lag: Lag, explanation: Explanation): Element {
  const findings = new Map(explanation.partitions.map((each) => [`${each.topic}-${each.partition}`, each]));
  const isCut = lag.partitions.length > MAX_PARTITIONS;
  const shown = isCut
    ? lag.partitions.toSorted((a, b) => Number(b.lag) - Number(a.lag)).slice(0, MAX_PARTITIONS)
    : lag.partitions;
  const rows = shown.map((each) => {
    const name = `${each.topic}-${each.partition}`;
    const { cause, advice, blocker } = findings.get(name) ?? {};
    const place = { topic: each.topic, partition: each.partition, offset: blocker?.offset };
    const what = `offset ${blocker?.offset} of ${name}`;
    const holder = blocker?.workerId ? `, held by ${visible(blocker.workerId).slice(0, 60)}` : "";
    return [
      name,
      strip(each),
      count(each.lag),
      count(each.backlog),
      cause && causePill(cause, advice),
      blocker && [
        h(
          "div",
          {},
          `Offset ${blocker.offset}`,
          h("span.quiet", {}, blocker.attempts > 0 ? `, attempt ${blocker.attempts}${holder}` : ""),
        ),
        blocker.lastError !== "" && folded(blocker.lastError),
      ],
      blocker &&
        h(
          "div.actions",
          {},
          button("Retry", "retry", place, `Retry ${what}`),
          button("Skip", "skip", place, `Skip ${what}`),
        ),
    ];
  });
  const beside = [
    isCut && h("span.quiet", {}, `the ${MAX_PARTITIONS} of ${count(lag.partitions.length)} with most lag`),
    h(
      "div.actions",
      {},
      STRIP_PARTS.map((part) => h(`span.legend.${part}`, {}, part)),
    ),
  ];
  return section(
    "Partitions",
    beside,
    table(
      ["Partition", "Offsets", "#Lag", "#Backlog", "State", "Oldest open message", ""],
      rows,
      "No partition is known yet.",
    ),
  );
}

function scheduled(lag: Lag, list: Messages | undefined): Element | false {
  const total = lag.partitions.reduce((sum, each) => sum + Number(each.scheduled), 0);
  const nextMs = lag.partitions.reduce(
    (first, { nextScheduled }) => Math.min(first, nextScheduled ? Date.parse(nextScheduled) : Infinity),
    Infinity,
  );
  const rows = (list?.messages ?? []).map(({ topic, partition, offset, key, dueIn }) => {
    const what = `offset ${offset} of ${topic}-${partition}`;
    return [
      `${topic}-${partition} at ${offset}`,
      key === undefined ? "" : payload(key),
      span(Number.parseFloat(dueIn)),
      h(
        "div.actions",
        {},
        button("Run now", "run", { topic, partition, offset }, `Run ${what} now`),
        button("Skip", "skip", { topic, partition, offset }, `Skip ${what}`),
      ),
    ];
  });
  const next = nextMs < Infinity ? `, the next at ${new Date(nextMs).toLocaleString()}` : "";
  const beside = h(
    "span.quiet",
    {},
    `${rows.length < total ? `the first ${rows.length} of ` : ""}${count(total)}${next}`,
  );
  return (
    total > 0 &&
    section("Scheduled", beside, table(["Message", "Key", "#Due in", ""], rows, "They cannot be listed for now."))
  );
}

function workers({ workers: list, queue }: Description): Element {
  const rows = list.map((each) => [
    each.workerId === "" ? h("span.quiet", {}, "no id") : folded(each.workerId),
    each.replica,
    `${count(each.held)} of ${count(each.maxMessages)}`,
    count(each.delivered),
  ]);
  const beside = h(
    "span.quiet",
    {},
    queue.workers > list.length ? `the ${list.length} of ${count(queue.workers)} that hold most` : "",
  );
  return section(
    "Workers",
    beside,
    table(["Worker", "Replica", "#Holding", "#Delivered"], rows, "No worker is connected."),
  );
}

function deadLetters(answer: DeadLetters | CallError): Element {
  if (answer instanceof CallError)
    return section(
      "Dead letters",
      false,
      h(
        "p.empty",
        {},
        answer.code === "permission_denied" ? "These hold payloads, so they need the admin grant." : answer.message,
      ),
    );
  const rows = answer.deadLetters.map(({ id, record, attempts, error, failedAtMs }) => [
    [
      h("div", {}, `${visible(record.topic).slice(0, 60)}-${record.partition} at ${record.offset}`),
      h("div.quiet", {}, `${span(Math.max(0, Date.now() - Number(failedAtMs)) / 1000)} ago`),
    ],
    payload(record.key),
    payload(record.value, record.valueBytes),
    folded(error),
    count(attempts),
    h(
      "div.actions",
      {},
      button("Redrive", "redrive", { id }, `Redrive dead letter ${id}`),
      button("Discard", "discard", { id }, `Discard dead letter ${id}`),
    ),
  ]);
  const beside = rows.length > 0 && [
    h("span.quiet", {}, rows.length < MAX_LETTERS ? "" : `the first ${rows.length} of about ${count(answer.total)}`),
    h("div.actions", {}, button("Redrive all", "redrive")),
  ];
  return section(
    "Dead letters",
    beside,
    table(["From", "Key", "Value", "Error", "#Attempts", ""], rows, "There are no dead letters."),
  );
}

/** Everything about one queue. */
export async function queuePage(queue: string): Promise<Child> {
  const [description, lag, explanation, letters] = await Promise.all([
    call("DescribeQueue", { queue, pageSize: MAX_WORKERS }),
    call("GetLag", { queue }),
    call("Explain", { queue }),
    call("ListDeadLetters", { queue, pageSize: MAX_LETTERS }).catch((error: CallError) => error),
  ]);
  const later = lag.partitions.some((each) => Number(each.scheduled) > 0)
    ? await call("ListMessages", { queue, state: "MESSAGE_STATE_SCHEDULED", pageSize: MAX_SCHEDULED }).catch(
        () => undefined,
      )
    : undefined;
  const history = historyOf(queue);
  history.add(lag, Date.now());
  const { paused, group } = description.queue;
  const oldest = Math.max(0, ...lag.partitions.map(({ oldestAge }) => Number.parseFloat(oldestAge)));
  const tiles = {
    Backlog: count(lag.totalBacklog),
    Lag: count(lag.totalLag),
    Finishing: perSecond(history.latest?.finishing),
    "Time to drain": history.timeToDrain(),
    "Oldest message": oldest === 0 ? "None" : span(oldest),
  };
  const replicas = description.replicas.length;
  return [
    h("a", { href: "#/" }, "← All queues"),
    h(
      "div.row",
      {},
      h("h1", {}, queue),
      causePill(explanation.cause),
      h(
        "span.quiet",
        {},
        `group ${visible(group)} · ordering ${description.config.ordering} · ${replicas} ${replicas === 1 ? "replica" : "replicas"}`,
      ),
      h("div.actions", {}, paused ? button("Resume", "resume") : button("Pause", "pause")),
    ),
    h(`p.card.advice.${toneOf(explanation.cause)}`, {}, visible(explanation.advice)),
    h(
      "div.tiles",
      {},
      Object.entries(tiles).map(([name, figure]) =>
        h("div.card", {}, h("span.quiet", {}, name), h("span.figure", { "data-figure": name }, figure)),
      ),
    ),
    h(
      "div.charts",
      {},
      section("Backlog", false, chart("Backlog over time", history.points, ["backlog"])),
      section(
        "Messages a second",
        h("div.actions", {}, h("span.legend.accent", {}, "finishing"), h("span.legend.waiting", {}, "arriving")),
        chart("Throughput over time", history.points, ["finishing", "arriving"]),
      ),
    ),
    partitions(lag, explanation),
    scheduled(lag, later),
    workers(description),
    deadLetters(letters),
  ];
}
