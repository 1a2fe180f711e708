import { type PartitionId, partitionName } from "../../core/partition-id.js";
import type { Commit } from "../../log/log.js";
import { type LogError, topicAcl } from "../../log/log-error.js";
import type { Channel } from "../channel.js";
import type { Cluster } from "../cluster.js";
import { Code, check, errorOf, groupAcl, hasCode, LEFT_OUT } from "../error-codes.js";
import { asTopics, byPartitionName, type Coded, offsetCommit, offsetFetch } from "../kafkajs/calls.js";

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
      bytes += Buffer.byteLength(member.groupId) + topic.length + metadata.length + COMMIT_FRAME_BYTES;
      return bytes > MAX_REQUEST_BYTES;
    });
    const part = over < 0 ? rest : rest.slice(0, Math.max(1, over));
    const answers = byPartitionName(
      (await channel.send(offsetCommit({ ...member, retentionTime: -1, topics: asTopics(part) }))).responses,
    );
    for (const commit of part) {
      const error = errorOf(
        answers.get(partitionName(commit)) ?? LEFT_OUT,
        `commit topic "${commit.topic}" in the group "${member.groupId}"`,
        topicAcl(commit.topic, "Read"),
        groupAcl(member.groupId),
      );
      if (hasCode(error, Code.NOT_COORDINATOR, Code.COORDINATOR_NOT_AVAILABLE)) throw error;
      results.push(error);
    }
  }
  return results;
}

export async function readCommits(
  cluster: Cluster,
  groupId: string,
  partitions: readonly PartitionId[],
): Promise<(Commit | LogError | undefined)[]> {
  if (partitions.length === 0) return [];
  const found = await fetchOffsets(cluster, groupId, partitions);
  return partitions.map((id) => {
    const answer = found.get(partitionName(id)) ?? { ...LEFT_OUT, offset: "", metadata: null };
    return errorOf(answer, reading(groupId), topicAcl(id.topic, "Read"), groupAcl(groupId)) ?? toCommit(answer);
  });
}

/** From OffsetFetch v3 on, kafkajs sends an empty list as a question about all partitions. Before, there are none. */
export async function listCommits(cluster: Cluster, groupId: string): Promise<Commit[]> {
  return [...(await fetchOffsets(cluster, groupId, [])).values()].flatMap((answer) => toCommit(answer) ?? []);
}

type Fetched = Coded & { offset: string; metadata: string | null };

async function fetchOffsets(
  cluster: Cluster,
  groupId: string,
  partitions: readonly PartitionId[],
): Promise<Map<string, Fetched>> {
  const channel = cluster.channel(await cluster.findCoordinator("group", groupId, groupAcl(groupId)), "lookup");
  const { errorCode = Code.NONE, responses } = await channel.send(
    offsetFetch({ groupId, topics: asTopics(partitions) }),
  );
  if (errorCode === Code.NOT_COORDINATOR) cluster.askAnotherBroker();
  check({ errorCode }, reading(groupId), groupAcl(groupId));
  return byPartitionName(responses);
}

function toCommit({ offset, metadata }: Fetched): Commit | undefined {
  return Number(offset) < 0 ? undefined : { offset: Number(offset), metadata: metadata ?? "" };
}

function reading(groupId: string): string {
  return `read the offsets of the group "${groupId}"`;
}
