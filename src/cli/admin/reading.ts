import { durationMs, timestampMs } from "@bufbuild/protobuf/wkt";
import * as pb from "../../../gen/sublet/v1/admin_pb.js";
import { printable } from "../terminal.js";
import type { Invocation } from "./flags.js";
import { asJson, type Cell, printJson, printTable, showBytes, showDuration, showEnum, showTime } from "./output.js";

const DEFAULT_LIMIT = 100;
const MAX_PAGE = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

/** Joins pages into the first, up to the limit. Its `nextPageToken` is left to show that there is more. */
async function gather<Page extends { nextPageToken: string }>(
  limit: number,
  fetchPage: (page: { pageSize: number; pageToken: string }) => Promise<Page>,
  itemsOf: (page: Page) => unknown[],
): Promise<Page> {
  const all = await fetchPage({ pageSize: Math.min(limit, MAX_PAGE), pageToken: "" });
  while (all.nextPageToken !== "" && itemsOf(all).length < limit) {
    const page = await fetchPage({
      pageSize: Math.min(limit - itemsOf(all).length, MAX_PAGE),
      pageToken: all.nextPageToken,
    });
    itemsOf(all).push(...itemsOf(page));
    all.nextPageToken = page.nextPageToken;
  }
  if (all.nextPageToken !== "") console.error(`Only the first ${limit} are shown. --limit shows more.`);
  return all;
}

const where = ({ topic, partition }: { topic: string; partition: number }): string => `${topic}-${partition}`;

export async function queues({ admin, flags }: Invocation): Promise<void> {
  const answer = await admin.listQueues({});
  if (flags.json) return printJson(asJson(pb.ListQueuesResponseSchema, answer));
  const state = ({ paused, ready }: pb.Queue): string => (paused ? "paused" : ready ? "ready" : "not ready");
  const rows = answer.queues.map((queue) => [
    queue.name,
    state(queue),
    queue.workers,
    queue.topics.join(","),
    queue.group,
    queue.problems[0] ?? "",
  ]);
  printTable(["QUEUE", "STATE", "WORKERS", "TOPICS", "GROUP", "PROBLEM"], rows, "There are no queues.");
}

function printLag({ partitions, totalLag, totalBacklog }: pb.GetLagResponse | pb.WatchLagResponse): void {
  const rows = partitions.map((p): Cell[] => [
    where(p),
    p.committedOffset,
    p.endOffset,
    p.lag,
    p.backlog,
    p.ready,
    p.leased,
    p.delayed,
    p.scheduled,
    p.parked,
    showDuration(p.oldestAge),
    p.waitingFor,
  ]);
  printTable(
    [
      "PARTITION",
      "COMMITTED",
      "END",
      "LAG",
      "BACKLOG",
      "READY",
      "LEASED",
      "DELAYED",
      "SCHEDULED",
      "PARKED",
      "OLDEST",
      "WAITING FOR",
    ],
    rows,
    "No partition is known yet.",
  );
  console.log(`Lag ${totalLag}, backlog ${totalBacklog}.`);
  const scheduled = partitions.reduce((sum, each) => sum + each.scheduled, 0n);
  const nextMs = partitions.reduce(
    (first, { nextScheduled }) => Math.min(first, nextScheduled ? timestampMs(nextScheduled) : Infinity),
    Infinity,
  );
  if (scheduled > 0n)
    console.log(
      `Of the backlog, ${scheduled} scheduled.${nextMs < Infinity ? ` The next is due at ${showTime(BigInt(nextMs))}.` : ""}`,
    );
  const [nearest] = partitions
    .flatMap(({ retentionLeft }) => retentionLeft ?? [])
    .sort((a, b) => durationMs(a) - durationMs(b));
  if (nearest !== undefined)
    console.log(
      `Kafka's retention can remove unfinished messages ${durationMs(nearest) < 1000 ? "at any moment" : `in ${showDuration(nearest)}`}.`,
    );
}

export async function lag({ admin, queue, flags }: Invocation): Promise<void> {
  if (!flags.watch) {
    const answer = await admin.getLag({ queue });
    return flags.json ? printJson(asJson(pb.GetLagResponseSchema, answer)) : printLag(answer);
  }
  for await (const answer of admin.watchLag({ queue })) {
    if (flags.json) printJson(asJson(pb.WatchLagResponseSchema, answer));
    else {
      if (process.stdout.isTTY) process.stdout.write(CLEAR_SCREEN);
      printLag(answer);
    }
  }
}

export async function explain({ admin, queue, flags }: Invocation): Promise<void> {
  const answer = await admin.explain({ queue });
  if (flags.json) return printJson(asJson(pb.ExplainResponseSchema, answer));
  console.log(printable(answer.advice));
  const waiting = answer.partitions.filter(({ cause }) => cause !== pb.Cause.CAUGHT_UP);
  if (waiting.length === 0) return;
  console.log();
  const rows = waiting.map(({ blocker, ...each }): Cell[] => [
    where(each),
    showEnum(pb.Cause[each.cause]),
    blocker?.offset ?? "-",
    blocker?.attempts ?? "-",
    blocker?.workerId || "-",
    blocker?.lastError || "-",
    each.advice,
  ]);
  printTable(["PARTITION", "CAUSE", "OFFSET", "ATTEMPTS", "HOLDER", "LAST ERROR", "ADVICE"], rows, "");
}

export async function workers({ admin, queue, flags }: Invocation): Promise<void> {
  const answer = await gather(
    flags.limit ?? MAX_PAGE,
    (page) => admin.describeQueue({ queue, ...page }),
    (page) => page.workers,
  );
  if (flags.json)
    return printJson({ workers: answer.workers.map((worker) => asJson(pb.ConnectedWorkerSchema, worker)) });
  const rows = answer.workers.map((each) => [
    each.replica,
    each.held,
    each.maxMessages,
    each.heldBytes,
    each.delivered,
    each.workerId || "(no id)",
  ]);
  printTable(["REPLICA", "HELD", "MAX", "BYTES", "DELIVERED", "WORKER"], rows, "No worker is connected.");
}

export async function messages({ admin, queue, flags }: Invocation): Promise<void> {
  const state =
    pb.MessageState[(flags.state ?? "unspecified").toUpperCase().replace("-", "_") as keyof typeof pb.MessageState];
  const answer = await gather(
    flags.limit ?? DEFAULT_LIMIT,
    (page) => admin.listMessages({ queue, state, ...page }),
    (page) => page.messages,
  );
  if (flags.json) return printJson(asJson(pb.ListMessagesResponseSchema, answer));
  const rows = answer.messages.map((each) => [
    where(each),
    each.offset,
    showEnum(pb.MessageState[each.state]),
    each.key ? showBytes(each.key, 30) : "-",
    each.attempts,
    each.workerId || "-",
    showDuration(each.dueIn),
    each.lastError,
  ]);
  printTable(
    ["PARTITION", "OFFSET", "STATE", "KEY", "ATTEMPTS", "HOLDER", "DUE IN", "LAST ERROR"],
    rows,
    "No such message is open.",
  );
}

export async function peek({
  admin,
  queue,
  flags: { topic, partition, offset, limit, json },
}: Invocation): Promise<void> {
  const answer = await admin.peek({
    queue,
    topic,
    partition,
    limit,
    offset: offset === undefined ? undefined : BigInt(offset),
  });
  if (json) return printJson(asJson(pb.PeekResponseSchema, answer));
  const headers = (record: pb.Record): string =>
    record.headers.map(({ key, value }) => `${key}=${showBytes(value, 20)}`).join(" ") || "-";
  const rows = answer.records.map((each) => [
    each.offset,
    showTime(each.timestampMs),
    showBytes(each.key, 30),
    headers(each),
    showBytes(each.value, 200, each.valueBytes),
  ]);
  printTable(
    ["OFFSET", "TIME", "KEY", "HEADERS", "VALUE"],
    rows,
    `There is no record from offset ${answer.nextOffset} on.`,
  );
}

export async function listDeadLetters({ admin, queue, flags }: Invocation): Promise<void> {
  const answer = await gather(
    flags.limit ?? DEFAULT_LIMIT,
    (page) => admin.listDeadLetters({ queue, ...page }),
    (page) => page.deadLetters,
  );
  if (flags.json) return printJson(asJson(pb.ListDeadLettersResponseSchema, answer));
  const rows = answer.deadLetters.map(({ record, ...each }) => [
    each.id,
    record ? `${where(record)} at ${record.offset}` : "",
    showTime(each.failedAtMs),
    each.attempts,
    showBytes(record?.key, 30),
    each.error,
    showBytes(record?.value, 80, record?.valueBytes),
  ]);
  printTable(["ID", "FROM", "FAILED", "ATTEMPTS", "KEY", "ERROR", "VALUE"], rows, "There are no dead letters.");
}
