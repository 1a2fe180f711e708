import { z } from "zod";
import { assignPartitions, type Claim } from "../core/assignment.js";
import { byTopic, type PartitionId } from "../core/partition-id.js";
import { ByteReader } from "./byte-reader.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

// The outer form is Kafka's consumer protocol, so that its tools can describe the group. What
// Sublet itself reads is JSON in the user data, where later releases can add fields.
export const PROTOCOL_TYPE = "consumer";
export const PROTOCOL_NAME = "sublet";

const partitionList = z
  .array(z.tuple([z.string(), z.array(z.number().int())]))
  .transform((topics) =>
    topics.flatMap(([topic, partitions]) => partitions.map((partition) => ({ topic, partition }))),
  );
const subscription = z.object({ wanted: partitionList, owned: partitionList });
const assignment = z.object({ partitions: partitionList });

function listPartitions(partitions: readonly PartitionId[]): [string, number[]][] {
  return byTopic(partitions).map(([topic, ids]) => [topic, ids.map(({ partition }) => partition)]);
}

/** `round` makes each subscription differ from the last, without which Kafka may not start a new generation. */
export function encodeSubscription({ wanted, owned }: Omit<Claim, "memberId">, round: number): Buffer {
  const topics = listPartitions(wanted);
  const out = new Encoder().writeInt16(0).writeInt32(topics.length);
  for (const [topic] of topics) out.writeString(topic);
  return out.writeBytes(Buffer.from(JSON.stringify({ wanted: topics, owned: listPartitions(owned), round }))).buffer;
}

/** The leader's work. A member whose subscription cannot be read is given nothing. */
export function assignMembers(
  members: readonly { memberId: string; memberMetadata: Buffer }[],
): { memberId: string; memberAssignment: Buffer }[] {
  const claims = members.map(({ memberId, memberMetadata }): Claim => {
    const claim = readUserData(memberMetadata, subscription, (reader) => reader.string());
    return { memberId, wanted: [], owned: [], ...claim };
  });
  return [...assignPartitions(claims)].map(([memberId, partitions]) => {
    const topics = listPartitions(partitions);
    const out = new Encoder().writeInt16(0).writeInt32(topics.length);
    for (const [topic, numbers] of topics) {
      out.writeString(topic).writeInt32(numbers.length);
      for (const number of numbers) out.writeInt32(number);
    }
    return { memberId, memberAssignment: out.writeBytes(Buffer.from(JSON.stringify({ partitions: topics }))).buffer };
  });
}

/** Undefined if Sublet did not make it. */
export function decodeAssignment(bytes: Buffer): PartitionId[] | undefined {
  return readUserData(bytes, assignment, (reader) => [reader.string(), reader.array(() => reader.int32())])?.partitions;
}

function readUserData<T>(
  bytes: Buffer,
  schema: z.ZodType<T>,
  skipTopic: (reader: ByteReader) => unknown,
): T | undefined {
  try {
    const reader = new ByteReader(bytes, 2);
    reader.array(() => skipTopic(reader));
    return schema.parse(JSON.parse(reader.slice(reader.int32()).toString()));
  } catch {
    return undefined;
  }
}

/**
 * Whether consumers of Kafka's newer group protocol are in a group. Kafka would let us join them,
 * and hand us their partitions, so it has to be asked first.
 */
export function hasNewProtocolMembersCall(group: string): Call<{ readonly inUse: boolean }> {
  const encode = async (): Promise<Encoder> =>
    new Encoder().writeUVarInt(0).writeUVarInt(2).writeUVarIntString(group).writeInt8(0).writeUVarInt(0);
  return {
    request: { apiKey: 69, apiVersion: 0, apiName: "ConsumerGroupDescribe", encode },
    decode(payload) {
      const reader = new ByteReader(payload);
      reader.skipTaggedFields();
      reader.int32(); // throttle time
      reader.unsignedVarint(); // one group
      const errorCode = reader.int16();
      reader.compactString(); // error message
      reader.compactString(); // group id
      return { inUse: errorCode === 0 && !["Empty", "Dead"].includes(reader.compactString()) };
    },
  };
}
