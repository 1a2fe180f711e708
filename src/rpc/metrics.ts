import { type Metric, Registry } from "prom-client";
import type { Histogram } from "../core/collections/histogram.js";
import type { Counters, Timings } from "../core/counters.js";
import { within } from "../log/clock.js";
import { QUOTAS } from "../log/throttles.js";
import { countWaiting, type HeldFigures } from "../queue/index.js";
import type { Queue } from "../server/queue-set.js";
import type { Replica } from "../server/replica.js";

export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;
const MAX_LOOKUP_MS = 2000;

type Labels = Readonly<Record<string, string | number>>;
type Point = { readonly labels: Labels; readonly value: number; readonly metricName?: string };

interface Scraped {
  readonly queue: Queue;
  readonly labels: Labels;
  readonly bufferBytes: number;
  readonly partitions: readonly (HeldFigures & { readonly endOffset: number; readonly scheduled: number })[];
}

/** The ends are asked for afresh: a queue with no workers reads nothing, and that is when its backlog matters most. */
async function scrape(queue: Queue): Promise<Scraped> {
  const { context, status, settings } = queue.runner;
  const { partitions: held, bufferBytes } = status.figures();
  const ends = await within(context.clock, MAX_LOOKUP_MS, context.log.findOffsets(held, "latest"));
  const partitions = held.map((figures, index) => {
    const end = ends?.[index];
    const endOffset = Math.max(typeof end === "number" ? end : 0, figures.marks?.endOffset ?? 0);
    return { ...figures, endOffset, ...countWaiting(figures, endOffset) };
  });
  return { queue, partitions, bufferBytes, labels: { queue: settings.name } };
}

function bucketsOf(name: string, labels: Labels, { bounds, counts, sum }: Histogram, scale: number): Point[] {
  let count = 0;
  const buckets = [...bounds.map((bound) => bound * scale), "+Inf"].map((le, index) => {
    count += counts[index] as number;
    return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: count };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels, value: sum * scale },
    { metricName: `${name}_count`, labels, value: count },
  ];
}

/** This replica's part of each queue that the caller may see. The hot path only counts; all else happens here. */
export async function renderMetrics(replica: Replica, maySee: (queue: string) => boolean): Promise<string> {
  const all = await Promise.all(
    [...replica.queues.byName].filter(([name]) => maySee(name)).map(([, queue]) => scrape(queue)),
  );
  const registry = new Registry();
  const add = (type: string, name: string, help: string, values: Point[]): void =>
    registry.registerMetric({ name, get: () => ({ name, help, type, values }) } as unknown as Metric);
  const perPartition = (
    name: string,
    help: string,
    pick: (figures: Scraped["partitions"][number]) => number | undefined,
  ): void =>
    add(
      "gauge",
      name,
      help,
      all.flatMap(({ labels, partitions }) =>
        partitions.flatMap((each) => {
          const value = pick(each);
          const { topic, partition } = each;
          return value === undefined ? [] : [{ labels: { ...labels, topic, partition }, value: Math.max(0, value) }];
        }),
      ),
    );
  const perQueue = (type: string, name: string, help: string, pick: (queue: Queue) => number | boolean): void =>
    add(
      type,
      name,
      help,
      all.map(({ labels, queue }) => ({ labels, value: Number(pick(queue)) })),
    );
  const histogram = (name: string, help: string, timing: keyof Timings, scale = 1 / 1000): void =>
    add(
      "histogram",
      name,
      help,
      all.flatMap(({ labels, queue }) => bucketsOf(name, labels, countersOf(queue).timings[timing], scale)),
    );
  const countersOf = ({ runner }: Queue): Counters => runner.context.counters;

  perPartition(
    "sublet_lag",
    "End offset minus committed offset.",
    (each) => each.endOffset - Math.max(0, each.committedOffset),
  );
  perPartition("sublet_backlog", "Offsets that are not finished.", (each) => each.endOffset - each.doneOffsets);
  perPartition(
    "sublet_oldest_age_seconds",
    "Age of the lowest unfinished message that is due, from its timestamp or its scheduled time.",
    (each) => each.oldestAgeMs / 1000,
  );
  perPartition(
    "sublet_retention_left_seconds",
    "Until retention.ms can remove a message that is unread or could not be copied. Absent while over half of it is left.",
    ({ retentionLeftMs }) => (retentionLeftMs === undefined ? undefined : retentionLeftMs / 1000),
  );
  add(
    "gauge",
    "sublet_messages",
    "Open messages, by state. Of the unread ones, only those count that are known to wait for a schedule.",
    all.flatMap(({ labels, partitions }) =>
      (["ready", "leased", "delayed", "scheduled", "parked"] as const).map((state) => ({
        labels: { ...labels, state },
        value: partitions.reduce((sum, each) => sum + each[state], 0),
      })),
    ),
  );
  add(
    "counter",
    "sublet_outcomes_total",
    "What has become of messages and leases.",
    all.flatMap(({ labels, queue }) =>
      Object.entries(countersOf(queue).outcomes).map(([name, value]) => ({
        labels: { ...labels, outcome: name.replace(/[A-Z]/g, "_$&").toLowerCase() },
        value,
      })),
    ),
  );
  perQueue("gauge", "sublet_ready", "1 if the queue can hand out leases here.", ({ runner }) => runner.health().ready);
  perQueue(
    "gauge",
    "sublet_problems",
    "Distinct faults that the queue has here.",
    ({ runner }) => runner.context.problems.all.length,
  );
  perQueue("gauge", "sublet_paused", "1 if an operator has paused the queue.", ({ listing }) => listing.paused);
  perQueue(
    "gauge",
    "sublet_outage_brake",
    "1 while the outage brake holds dead letters back.",
    ({ runner }) => runner.status.isBraking,
  );
  perQueue("gauge", "sublet_workers", "Streams on this replica.", ({ runner }) => runner.status.workers().length);
  add(
    "gauge",
    "sublet_buffer_bytes",
    "Memory budget in use.",
    all.map(({ labels, bufferBytes }) => ({ labels, value: bufferBytes })),
  );
  perQueue(
    "gauge",
    "sublet_buffer_full",
    "1 while open messages fill the budget, so that a partition is not read.",
    ({ runner }) => runner.status.isBufferFull,
  );
  perQueue(
    "gauge",
    "sublet_checkpoint_use_ratio",
    "How full the fullest checkpoint could get. At about 0.9 it spills, and counts as 0, or else new offsets stop.",
    ({ runner }) => runner.status.checkpointUse,
  );
  perQueue(
    "gauge",
    "sublet_spilled_partitions",
    "Partitions here that keep part of their state in the state topic.",
    ({ runner }) => runner.status.spilledCount,
  );
  perQueue(
    "gauge",
    "sublet_copies_failing",
    "1 while waiting messages cannot be copied to the state topic, so that retention can remove them.",
    ({ runner }) => runner.status.failsToCopy,
  );
  perQueue(
    "counter",
    "sublet_states_lost_total",
    "Partitions that started again from their committed offset, because their state records were gone or damaged.",
    (queue) => countersOf(queue).statesLost,
  );
  perQueue(
    "counter",
    "sublet_queue_restarts_total",
    "Times that a fault in Sublet itself has restarted the queue here.",
    ({ restarts }) => restarts,
  );
  perQueue(
    "counter",
    "sublet_rebalances_total",
    "Assignments that this replica has been given.",
    (queue) => countersOf(queue).rebalances,
  );
  histogram("sublet_attempts", "Attempts that an acked message took.", "attempts", 1);
  histogram("sublet_kafka_wait_seconds", "From a message's timestamp to its being read.", "inKafka");
  histogram("sublet_buffer_wait_seconds", "From being read to the first lease.", "inBuffer");
  histogram("sublet_worker_seconds", "From a lease to its ack or nack.", "atWorker");
  histogram("sublet_commit_seconds", "The time that a commit takes.", "commit");
  add(
    "counter",
    "sublet_kafka_throttled_seconds_total",
    "Time for which Kafka's quotas have held this replica's requests back.",
    QUOTAS.map((quota) => ({ labels: { quota }, value: replica.surroundings.log.throttles.totalMs(quota) / 1000 })),
  );
  const { user, system } = process.cpuUsage();
  add("gauge", "sublet_buffer_limit_bytes", "maxBufferBytes.", [
    { labels: {}, value: replica.queues.settings.maxBufferBytes },
  ]);
  add("gauge", "process_resident_memory_bytes", "Resident memory.", [{ labels: {}, value: process.memoryUsage.rss() }]);
  add("counter", "process_cpu_seconds_total", "CPU time used.", [{ labels: {}, value: (user + system) / 1e6 }]);
  return registry.metrics();
}
