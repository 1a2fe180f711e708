import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { Commit, LogError } from "../queue/log.js";
import type { Channel } from "./channel.js";
import type { Cluster } from "./cluster.js";
import { Code, check, KafkaError } from "./error-codes.js";
import { asTopics, byPartitionName, offsetCommit, offsetFetch } from "./kafkajs/calls.js";

/** A request's commits are stored as one batch, which has to fit the offsets topic's 1 MB. */
const MAX_REQUEST_BYTES = 256 * 1024;
const COMMIT_FRAME_BYTES = 64;

/** Gives each partition's own result. Throws when the coordinator is gone. */
export async function sendCommits(
  channel: Channel,
  member: { readonly groupId: string; readonly memberId: string; readonly groupGenerationId: number },
  commits: readonly (PartitionId & Commit)[],
): Promise<(LogError | undefined)[]> {
  const results: (LogError | undefined)[] = [];
  while (results.length < commits.length) {
    let bytes = 0;
    const rest = commits.slice(results.length);
    const over = rest.findIndex(({ topic, metadata }) => {
      bytes += member.groupId.length + topic.length + metadata.length + COMMIT_FRAME_BYTES;
      return bytes > MAX_REQUEST_BYTES;
    });
    const part = over < 0 ? rest : rest.slice(0, Math.max(1, over));
    const answers = byPartitionName(
      (await channel.send(offsetCommit({ ...member, topics: asTopics(part) }))).responses,
    );
    for (const commit of part) {
      const code = answers.get(partitionName(commit))?.errorCode ?? -1;
      const error =
        code === Code.NONE
          ? undefined
          : new KafkaError(code, `commit topic "${commit.topic}" in the group "${member.groupId}"`);
      if (code === Code.NOT_COORDINATOR || code === Code.COORDINATOR_NOT_AVAILABLE) throw error;
      results.push(error);
    }
  }
  return results;
}

export async function readCommits(
  cluster: Cluster,
  groupId: string,
  partitions: readonly PartitionId[],
): Promise<(Commit | undefined)[]> {
  const channel = cluster.channel(await cluster.findCoordinator("group", groupId), "lookup");
  const answer = await channel.send(offsetFetch({ groupId, topics: asTopics(partitions) }));
  const doing = `read the offsets of the group "${groupId}"`;
  check(answer, doing);
  const found = byPartitionName(answer.responses);
  return partitions.map((id) => {
    // An answer that leaves a partition out must not be taken for "no commit".
    const { errorCode, offset, metadata } = found.get(partitionName(id)) ?? {
      errorCode: -1,
      offset: "",
      metadata: null,
    };
    check({ errorCode }, doing);
    return Number(offset) < 0 ? undefined : { offset: Number(offset), metadata: metadata ?? "" };
  });
}
