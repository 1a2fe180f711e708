import { type PartitionId, partitionName } from "../core/partition-id.js";
import { ByteReader } from "../core/records/byte-reader.js";
import { topicAcl } from "../log/log-error.js";
import type { Cluster, Leader } from "./cluster.js";
import { check, LEFT_OUT } from "./error-codes.js";
import type { Coded } from "./kafkajs/calls.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

const CONSUMER = -1;

/**
 * Where the messages of `epoch` and earlier end in the leader's log. After an unclean election that is below
 * what was read. Infinity if the leader cannot tell.
 */
export async function findEpochEnd(cluster: Cluster, leader: Leader, id: PartitionId, epoch: number): Promise<number> {
  const answer = await cluster.channel(leader.address, "lookup").sendIfSupported(epochEndCall(id, leader.epoch, epoch));
  if (answer === undefined) return Infinity;
  check(answer, `check ${partitionName(id)} against its new leader`, topicAcl(id.topic, "Read"));
  return answer.endOffset < 0 ? Infinity : answer.endOffset;
}

/** Before version 3, only brokers were sure to be allowed to ask. */
function epochEndCall(
  { topic, partition }: PartitionId,
  currentEpoch: number,
  epoch: number,
): Call<Coded & { readonly endOffset: number }> {
  return {
    apiKey: 23,
    apiName: "OffsetForLeaderEpoch",
    minVersion: 3,
    maxVersion: 3,
    encode: () =>
      new Encoder()
        .writeInt32(CONSUMER)
        .writeInt32(1)
        .writeString(topic)
        .writeInt32(1)
        .writeInt32(partition)
        .writeInt32(currentEpoch)
        .writeInt32(epoch),
    decode(payload) {
      const reader = new ByteReader(payload);
      const clientSideThrottleTime = reader.int32();
      const topics = reader.array(() => {
        reader.string();
        return reader.array(() => {
          const errorCode = reader.int16();
          reader.skip(8); // the partition, and the epoch that was found
          return { errorCode, endOffset: reader.int64() };
        });
      });
      return { ...(topics[0]?.[0] ?? { ...LEFT_OUT, endOffset: -1 }), clientSideThrottleTime };
    },
  };
}
