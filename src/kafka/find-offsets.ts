import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { OffsetQuery } from "../log/log.js";
import { asLogError, LogError, topicAcl } from "../log/log-error.js";
import type { Channel } from "./channel.js";
import type { Cluster } from "./cluster.js";
import { errorOf, LEFT_OUT } from "./error-codes.js";
import { asTopics, byPartitionName, listOffsets } from "./kafkajs/calls.js";

const TIMESTAMPS = { earliest: -2, latest: -1, stable: -1 } as const;

/** Asks each partition's leader, and once more with fresh leaders for those that failed. */
export async function findOffsets(
  cluster: Cluster,
  partitions: readonly PartitionId[],
  query: OffsetQuery,
): Promise<(number | LogError)[]> {
  const found = new Map<string, number | LogError>();
  const having = (test: (result: number | LogError | undefined) => boolean): PartitionId[] =>
    partitions.filter((id) => test(found.get(partitionName(id))));
  // The end is read first, so that a message written between the two questions is not passed over.
  const ends = typeof query === "number" ? await findOffsets(cluster, partitions, "stable") : [];
  await ask(cluster, partitions, query, false, found);
  await ask(
    cluster,
    having((result) => result instanceof LogError),
    query,
    true,
    found,
  );
  return partitions.map((id, index) => {
    const result = found.get(partitionName(id)) as number | LogError;
    if (result !== -1) return result;
    return ends[index] ?? new LogError("unreachable", `Kafka cannot give the offsets of ${partitionName(id)} for now`);
  });
}

async function ask(
  cluster: Cluster,
  partitions: readonly PartitionId[],
  query: OffsetQuery,
  fresh: boolean,
  found: Map<string, number | LogError>,
): Promise<void> {
  const byLeader = new Map<Channel, PartitionId[]>();
  const leaders = await Promise.all(partitions.map((id) => cluster.leader(id, fresh).catch(asLogError)));
  leaders.forEach((leader, index) => {
    const id = partitions[index] as PartitionId;
    if (leader instanceof LogError) found.set(partitionName(id), leader);
    else {
      const channel = cluster.channel(leader.address, "lookup");
      if (byLeader.get(channel)?.push(id) === undefined) byLeader.set(channel, [id]);
    }
  });
  const timestamp = typeof query === "number" ? query : TIMESTAMPS[query];
  await Promise.all(
    [...byLeader].map(async ([channel, ids]) => {
      const topics = asTopics(ids.map(({ topic, partition }) => ({ topic, partition, timestamp })));
      const answers = await channel
        .send(listOffsets({ replicaId: -1, isolationLevel: query === "latest" ? 0 : 1, topics }))
        .then(({ responses }) => byPartitionName(responses), asLogError);
      for (const id of ids) {
        const name = partitionName(id);
        if (answers instanceof LogError) found.set(name, answers);
        else {
          const answer = answers.get(name) ?? { ...LEFT_OUT, offset: "" };
          const error = errorOf(answer, `list the offsets of topic "${id.topic}"`, topicAcl(id.topic, "Describe"));
          found.set(name, error ?? Number(answer.offset));
        }
      }
    }),
  );
}
