import { type Checkpoint, decodeCheckpoint } from "../../core/checkpoint/checkpoint.js";
import { placeOf } from "../../core/checkpoint/trailer.js";
import { partitionName } from "../../core/partition-id.js";
import { type Commit, isSameTopic, NO_TOPIC_ID, type OffsetQuery } from "../../log/log.js";
import { asLogError, LogError, missingTopic } from "../../log/log-error.js";
import type { QueueContext } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";
import type { KnownCommits, Position, SourcePartition } from "./known-commits.js";
import type { TopicWatch, WatchedTopic } from "./topic-watch.js";

/** Why a partition does not start where its checkpoint says. It is logged if the opening is used. */
export interface Notice {
  readonly text: string;
  /** Offsets that will not be delivered, and offsets that may have been delivered before. */
  readonly skipped?: number | undefined;
  readonly replayed?: number | undefined;
}

/** Where a partition that is taken starts. */
export type Opening =
  | { readonly kind: "checkpoint"; readonly checkpoint: Checkpoint }
  /** With `kept`, it starts at the beginning, and those lower offsets live on as copies. */
  | {
      readonly kind: "offset";
      readonly offset: number;
      readonly notice?: Notice | undefined;
      readonly kept?: readonly number[] | undefined;
    }
  /** Kafka has dropped the commit, and this is the last position that this server knew of. */
  | ({ readonly kind: "vanished"; readonly notice: Notice } & Position)
  | { readonly kind: "failed"; readonly error: LogError };

/** An opening that depends on the log: on where it starts and ends, and on the answer to `query`. */
interface Lookup {
  readonly kind: "lookup";
  readonly query: OffsetQuery;
  decide(found: { start: number; end: number; answer: number }): Opening;
}

export interface Taken extends SourcePartition {
  readonly source: WatchedTopic;
}

export const VANISHED =
  "the group's commit has vanished from Kafka, as it does when no replica is in the group for offsets.retention.minutes";

/** Finds where each partition starts, from the group's commits and `startFrom`. */
export async function findOpenings(
  context: QueueContext,
  known: KnownCommits,
  watch: TopicWatch,
  copies: Pick<Copies, "findBelow">,
  partitions: readonly Taken[],
): Promise<Opening[]> {
  const commits = await known.read(partitions);
  const bare = new Set(partitions.flatMap(({ topic }, index) => (commits[index] === undefined ? [topic] : [])));
  // A commit also goes with its topic, and is absent on a cluster that we have failed over to.
  const present = bare.size === 0 ? undefined : await context.log.describeTopics([...bare]);
  const plans = partitions.map((taken, index): Opening | Lookup => {
    const commit = commits[index];
    if (commit instanceof LogError) return { kind: "failed", error: commit };
    if (commit !== undefined) return planFromCommit(taken, commit);
    const topic = present?.get(taken.topic) ?? missingTopic(taken.topic);
    if (!(topic instanceof LogError) && isSameTopic(topic, taken.source))
      return planWithoutCommit(context, known, watch, taken);
    watch.hurry();
    const error =
      topic instanceof LogError ? topic : new LogError("unreachable", `topic "${taken.topic}" has been replaced`);
    return { kind: "failed", error };
  });
  const withCopies = async (opening: Opening, index: number): Promise<Opening> => {
    if (opening.kind !== "offset" || opening.kept === undefined || opening.offset === 0) return opening;
    const kept = await copies.findBelow(partitions[index] as Taken, opening.offset).catch(asLogError);
    return kept instanceof LogError ? { kind: "failed", error: kept } : { ...opening, kept };
  };
  return Promise.all((await lookUp(context, partitions, plans)).map(withCopies));
}

async function lookUp(
  { log }: QueueContext,
  partitions: readonly Taken[],
  plans: readonly (Opening | Lookup)[],
): Promise<Opening[]> {
  const asking = new Map<OffsetQuery, Taken[]>();
  plans.forEach((plan, index) => {
    if (plan.kind !== "lookup") return;
    for (const query of new Set<OffsetQuery>(["earliest", "stable", plan.query]))
      if (asking.get(query)?.push(partitions[index] as Taken) === undefined)
        asking.set(query, [partitions[index] as Taken]);
  });
  const answers = new Map<string, number | LogError>();
  await Promise.all(
    [...asking].map(async ([query, ids]) => {
      const offsets = await log.findOffsets(ids, query);
      offsets.forEach((offset, at) => void answers.set(`${query} ${partitionName(ids[at] as Taken)}`, offset));
    }),
  );
  return plans.map((plan, index) => {
    if (plan.kind !== "lookup") return plan;
    const found = (query: OffsetQuery): number => {
      const offset = answers.get(`${query} ${partitionName(partitions[index] as Taken)}`);
      if (typeof offset !== "number") throw offset;
      return offset;
    };
    try {
      return plan.decide({ start: found("earliest"), end: found("stable"), answer: found(plan.query) });
    } catch (error) {
      return { kind: "failed", error: asLogError(error) };
    }
  });
}

function planWithoutCommit(
  { settings }: QueueContext,
  known: KnownCommits,
  watch: TopicWatch,
  taken: Taken,
): Opening | Lookup {
  const last = known.last(taken);
  if (last !== undefined && taken.source.id === NO_TOPIC_ID)
    return fromStart(`${VANISHED}. With no topic ids, that cannot be told from a topic that was made again`);
  if (last !== undefined)
    return {
      kind: "vanished",
      ...last,
      notice: { text: `${VANISHED}, so the queue goes on from the last one known here` },
    };

  const absent = `group "${settings.group}" has no committed offset for topic "${taken.topic}"`;
  const startFrom = taken.partition < taken.source.untouchedPartitions ? settings.startFrom : "earliest";
  const endAtStart = startFrom === "latest" ? taken.source.endsAtStart.get(taken.partition) : Infinity;
  if (endAtStart === undefined) {
    watch.hurry();
    return {
      kind: "failed",
      error: new LogError("unreachable", `Kafka has not said yet where ${partitionName(taken)} ends`),
    };
  }
  if (startFrom === "fail")
    return { kind: "failed", error: new LogError("refused", `${absent}, and startFrom is "fail"`) };
  const readsAll = taken.topic === settings.redriveTopic || settings.startFrom === "earliest";
  // A partition that has been made since the queue started has had no commit to lose.
  const isExpected = readsAll && taken.partition >= taken.source.earlierPartitions;
  const how =
    startFrom === settings.startFrom
      ? "so it starts where startFrom says"
      : "and startFrom is only for a topic that was there at start-up with no commit at all, so it starts at the beginning";
  const text = `${absent}, ${how}. If the queue has run before, Kafka has dropped its commits after offsets.retention.minutes: use Seek to choose another start`;
  return {
    kind: "lookup",
    query: startFrom === "latest" ? "stable" : startFrom,
    decide({ start, end, answer }) {
      const offset = Math.max(start, Math.min(answer, endAtStart));
      const counts = { skipped: offset - start, replayed: Math.max(0, end - offset) };
      return {
        kind: "offset",
        offset,
        notice: end > start && !isExpected ? { text, ...counts } : undefined,
        kept: startFrom === "earliest" ? [] : undefined,
      };
    },
  };
}

function planFromCommit({ topic, source }: Taken, { offset, metadata }: Commit): Opening | Lookup {
  if (metadata === "") return { kind: "offset", offset };
  const ignoring = (why: string): Opening => ({
    kind: "offset",
    offset,
    notice: { text: `starting from the committed offset and ignoring its metadata, because ${why}` },
  });
  const decoded = decodeCheckpoint(metadata);
  if (decoded.kind === "unusable") return ignoring(decoded.why);
  const { topicId, trailer, edges, writtenAtMs } = decoded.checkpoint;
  const isMoved = edges[0] !== offset;
  const isCopied = trailer?.place === undefined ? undefined : trailer.place !== placeOf(source.clusterId, topic);
  const lacksIds = topicId === NO_TOPIC_ID || source.id === NO_TOPIC_ID;
  if (lacksIds ? !isCopied : topicId === source.id) return isMoved ? ignoring("the offset has been reset") : decoded;
  if (isCopied === false) return fromStart("the topic has been made again since the last commit");
  // With no word of where it was written, only an offset that has been translated shows a mirror's work.
  if (isCopied === undefined && !isMoved)
    return fromStart("the last commit is for a topic with another id, which may have been made again or mirrored");
  return {
    kind: "lookup",
    // No message can have been finished before it was written. In a topic that is no copy, that holds for all of them.
    query: writtenAtMs + 1,
    decide: ({ answer: firstNewer }) => {
      const copied = "the commit was copied from another cluster or topic, as MirrorMaker does";
      const notice =
        firstNewer < offset
          ? {
              text: `${copied}, but messages below it are newer than it is, so they are delivered`,
              replayed: offset - firstNewer,
            }
          : { text: `${copied}, so the queue goes on from its offset, and what was finished above that runs again` };
      return { kind: "offset", offset: Math.min(offset, firstNewer), notice };
    },
  };
}

function fromStart(why: string): Lookup {
  return {
    kind: "lookup",
    query: "earliest",
    decide: ({ start, end }) => ({
      kind: "offset",
      offset: start,
      notice: { text: `${why}, so it is read from its start`, replayed: Math.max(0, end - start) },
    }),
  };
}

/** A new epoch, in which no earlier lease id counts. */
export function newEpoch({ random }: QueueContext): number {
  return Math.floor(random() * 2 ** 32);
}
