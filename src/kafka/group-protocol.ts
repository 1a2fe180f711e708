import { z } from "zod";
import type { Claim } from "../core/assignment.js";
import { byTopic, type PartitionId } from "../core/partition-id.js";
import { assignGroup } from "../queue/assign-group.js";
import type { Assignment, Identity } from "../queue/log.js";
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
const identity = z.object({ replicaId: z.string(), address: z.string(), weight: z.number().positive() });
const subscription = identity.extend({ wanted: partitionList, owned: partitionList });
const assignment = z.object({
  generation: z.number(),
  complete: z.boolean(),
  members: z.array(identity.extend({ partitions: partitionList, leaving: z.boolean() })),
});

function listPartitions(partitions: readonly PartitionId[]): [string, number[]][] {
  return byTopic(partitions).map(([topic, ids]) => [topic, ids.map(({ partition }) => partition)]);
}

/** `round` makes each subscription differ from the last, without which Kafka may not start a new generation. */
export function encodeSubscription(
  { wanted, owned, ...self }: Omit<Claim, "memberId"> & Identity,
  round: number,
): Buffer {
  const topics = listPartitions(wanted);
  const out = new Encoder().writeInt16(0).writeInt32(topics.length);
  for (const [topic] of topics) out.writeString(topic);
  return out.writeBytes(Buffer.from(JSON.stringify({ ...self, wanted: topics, owned: listPartitions(owned), round })))
    .buffer;
}

/** The leader's work. A member whose subscription cannot be read is given nothing. */
export function assignMembers(
  generation: number,
  joined: readonly { memberId: string; memberMetadata: Buffer }[],
): { memberId: string; memberAssignment: Buffer }[] {
  const claims = joined.flatMap(({ memberId, memberMetadata }) => {
    const claim = readUserData(memberMetadata, subscription, (reader) => reader.string());
    return claim === undefined ? [] : [{ memberId, ...claim }];
  });
  const { members, complete } = assignGroup(generation, claims);
  const listed = members.map((member) => ({ ...member, partitions: listPartitions(member.partitions) }));
  const userData = Buffer.from(JSON.stringify({ generation, complete, members: listed }));
  return claims.map(({ memberId }, index) => {
    const topics = listed[index]?.partitions ?? [];
    const out = new Encoder().writeInt16(0).writeInt32(topics.length);
    for (const [topic, numbers] of topics) {
      out.writeString(topic).writeInt32(numbers.length);
      for (const number of numbers) out.writeInt32(number);
    }
    return { memberId, memberAssignment: out.writeBytes(userData).buffer };
  });
}

/** Undefined if Sublet did not make it. */
export function decodeAssignment(bytes: Buffer): Assignment | undefined {
  return readUserData(bytes, assignment, (reader) => [reader.string(), reader.array(() => reader.int32())]);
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
