import { decodeCheckpoint } from "../core/checkpoint/checkpoint.js";
import { OffsetSet } from "../core/collections/offset-set.js";
import type { Outcomes } from "../core/counters.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { within } from "../log/clock.js";
import type { Commit } from "../log/log.js";
import { asLogError, LogError } from "../log/log-error.js";
import { countWaiting, type HeldFigures, type ReplicaFigures } from "../queue/index.js";
import { allPartitions } from "./inspect.js";
import { askAll, type Site } from "./owner-calls.js";

/** With Kafka away, the figures from memory are worth more than a long wait. */
const MAX_LOOKUP_MS = 3000;

/** An offset of -1 is not known. */
export interface PartitionLag extends Omit<HeldFigures, "marks" | "doneOffsets"> {
  readonly startOffset: number;
  readonly endOffset: number;
  readonly lag: number;
  readonly backlog: number;
  /** Read or not. */
  readonly scheduled: number;
  /** Its owner's address, or empty. */
  readonly replica: string;
}

export interface QueueLag {
  readonly partitions: readonly PartitionLag[];
  readonly outcomes: Outcomes;
  readonly bufferBytes: number;
}

const UNREAD = { ready: 0, leased: 0, delayed: 0, parked: 0, oldestAgeMs: 0 };

/** The whole queue's lag: from the owners where they answer, and from the stored checkpoints where they do not. */
export async function measureLag(site: Site): Promise<QueueLag> {
  const { context, status } = site.runner;
  const { log, clock, settings, problems } = context;
  const ids = allPartitions(site);
  const [replies, starts, ends] = await Promise.all([
    askAll(site, "figures", undefined),
    within(clock, MAX_LOOKUP_MS, log.findOffsets(ids, "earliest")),
    within(clock, MAX_LOOKUP_MS, log.findOffsets(ids, "latest")),
  ]);
  const answers = replies.flatMap(({ answer }): ReplicaFigures[] => (answer instanceof LogError ? [] : [answer]));
  const held = new Map(
    answers.flatMap(({ partitions }) => partitions).map((figures) => [partitionName(figures), figures]),
  );
  const owners = new Map(replies.flatMap((reply) => reply.partitions.map((name) => [name, reply])));
  const others = ids.filter((id) => !held.has(partitionName(id)));
  const commits =
    others.length === 0
      ? []
      : await within(clock, MAX_LOOKUP_MS, log.readCommits(settings.group, others).catch(asLogError));
  const stored = new Map(others.map((id, index) => [id, commits instanceof LogError ? undefined : commits?.[index]]));
  const standstill = status.standstill()?.detail;

  const partitions = ids.map((id, index): PartitionLag => {
    const name = partitionName(id);
    const owner = owners.get(name);
    const why = (): string =>
      owner?.answer instanceof LogError
        ? owner.answer.message
        : (standstill ?? problems.get(name)?.message ?? "it is being taken over");
    const { marks, doneOffsets, ...figures } = held.get(name) ?? storedFigures(id, stored.get(id), why());
    const known = (found: number | LogError | undefined, last = -1): number =>
      typeof found === "number" ? found : last;
    const startOffset = known(starts?.[index], marks?.startOffset);
    const endOffset = Math.max(known(ends?.[index]), marks?.endOffset ?? -1);
    const lag = Math.max(
      0,
      endOffset - (figures.committedOffset < 0 ? Math.max(0, startOffset) : figures.committedOffset),
    );
    return {
      ...figures,
      startOffset,
      endOffset,
      lag,
      ...countWaiting(figures, endOffset),
      backlog: Math.min(lag, Math.max(0, endOffset - doneOffsets)),
      replica: owner?.address ?? "",
    };
  });
  const sum = (pick: (figures: ReplicaFigures) => number): number =>
    answers.reduce((total, figures) => total + pick(figures), 0);
  const outcomes = { ...context.counters.outcomes };
  for (const key of Object.keys(outcomes) as (keyof Outcomes)[])
    outcomes[key] = sum((figures) => figures.outcomes[key] ?? 0);
  return {
    partitions,
    outcomes,
    bufferBytes: sum(({ bufferBytes }) => bufferBytes),
  };
}

function storedFigures(id: PartitionId, found: Commit | LogError | undefined, waitingFor: string): HeldFigures {
  const commit = found instanceof LogError ? undefined : found;
  const decoded = commit && decodeCheckpoint(commit.metadata);
  const usable = decoded?.kind === "checkpoint" && decoded.checkpoint.edges[0] === commit?.offset;
  const finished = new OffsetSet(usable ? decoded.checkpoint.edges : [commit?.offset ?? 0]);
  const spilled = usable ? decoded.checkpoint.spilled : undefined;
  const doneOffsets = finished.floor + (spilled?.finishedCount ?? finished.countAboveFloor);
  return {
    ...id,
    ...UNREAD,
    committedOffset: commit?.offset ?? -1,
    position: Math.max(finished.ceiling, doneOffsets),
    doneOffsets,
    waitingFor,
  };
}
