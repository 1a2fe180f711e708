import type { Config } from "../../config/schema.js";
import { comparePartitions, type PartitionId, partitionsOf } from "../../core/partition-id.js";
import { hasReservedName } from "../../core/reserved-topics.js";
import type { Log } from "../../log/log.js";
import { LogError, needingRead } from "../../log/log-error.js";
import type { QueueSettings } from "../../queue/index.js";

/** The partitions that the queue would read. There is at least one, or it throws a LogError. */
export async function queuePartitions(log: Log, config: Config, queue: QueueSettings): Promise<PartitionId[]> {
  const { source, partitions: chosen } = queue;
  const found = await log.describeTopics(source.kind === "topics" ? source.topics : undefined);
  const topics = [...found].filter(
    ([name]) => source.kind === "topics" || (source.pattern.test(name) && !isReserved(config, name)),
  );
  if (source.kind === "pattern" && topics.length === 0)
    throw new LogError("missing", `no topic that this user may see matches the pattern ${source.pattern.source}`);
  const partitions = topics
    .flatMap(([name, topic]) => {
      if (topic instanceof LogError) throw needingRead(topic, name);
      return partitionsOf(name, topic.partitionCount);
    })
    .filter(({ partition }) => chosen?.includes(partition) ?? true);
  if (partitions.length === 0) throw new LogError("missing", `none of the partitions of queue "${queue.name}" exists`);
  return partitions.sort(comparePartitions);
}

function isReserved({ namespace, queues }: Config, topic: string): boolean {
  return hasReservedName(namespace, topic) || queues.some(({ deadLetterTopic }) => deadLetterTopic === topic);
}
