import { type Checkpoint, decodeCheckpoint } from "../core/checkpoint.js";
import { Ledger } from "../core/ledger.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { type Commit, LogError, type OffsetQuery } from "./log.js";
import type { QueueContext } from "./queue-context.js";
import type { WatchedTopic } from "./topic-watch.js";

/** Where a partition that is taken starts. */
export type Opening =
  | { readonly kind: "checkpoint"; readonly checkpoint: Checkpoint }
  | { readonly kind: "offset"; readonly offset: number }
  | { readonly kind: "failed"; readonly error: LogError };

interface Lookup {
  readonly kind: "lookup";
  readonly query: OffsetQuery;
}

export interface Taken extends PartitionId {
  readonly watched: WatchedTopic;
}

/** Finds where each partition starts, from the group's commits and `startFrom`. */
export async function findOpenings(context: QueueContext, partitions: readonly Taken[]): Promise<Opening[]> {
  const commits = await context.log.readCommits(context.settings.group, partitions);
  const plans = partitions.map((partition, index) => plan(context, partition, commits[index]));
  const queries = new Set(plans.flatMap((step) => (step.kind === "lookup" ? [step.query] : [])));
  for (const query of queries) {
    const indexes = [...plans.keys()].filter((index) => (plans[index] as Lookup).query === query);
    const offsets = await context.log.findOffsets(
      indexes.map((index) => partitions[index] as Taken),
      query,
    );
    offsets.forEach((offset, at) => {
      plans[indexes[at] as number] =
        offset instanceof LogError ? { kind: "failed", error: offset } : { kind: "offset", offset };
    });
  }
  return plans as Opening[];
}

function plan({ settings, logger }: QueueContext, taken: Taken, commit: Commit | undefined): Opening | Lookup {
  const partition = partitionName(taken);
  if (commit === undefined) {
    const startFrom = taken.partition < taken.watched.untouchedPartitions ? settings.startFrom : "earliest";
    if (startFrom !== "fail") return { kind: "lookup", query: startFrom === "latest" ? "stable" : startFrom };
    const why = `group "${settings.group}" has no committed offset for topic "${taken.topic}", and startFrom is "fail"`;
    return { kind: "failed", error: new LogError("refused", why) };
  }
  const { offset, metadata } = commit;
  if (metadata === "") return { kind: "offset", offset };
  const decoded = decodeCheckpoint(metadata);
  if (decoded.kind === "checkpoint" && decoded.checkpoint.topicId !== taken.watched.id) {
    logger.warn({ partition }, "the topic has been made again since the last commit, so it is read from its start");
    return { kind: "lookup", query: "earliest" };
  }
  if (decoded.kind === "checkpoint" && decoded.checkpoint.edges[0] === offset) return decoded;
  const why = decoded.kind === "unusable" ? decoded.why : "the offset has been reset";
  logger.warn({ partition, offset }, `starting from the committed offset and ignoring its metadata, because ${why}`);
  return { kind: "offset", offset };
}

/** Starts a partition in a new epoch, in which no earlier lease id counts. */
export function freshLedger({ board, random }: QueueContext, id: PartitionId, topicId: string, offset: number): Ledger {
  return new Ledger(board, id, { epoch: Math.floor(random() * 2 ** 32), term: 1, topicId }, [offset]);
}
