import { ByteReader } from "../../core/records/byte-reader.js";
import type { Channel } from "../channel.js";
import { Code, check, groupAcl } from "../error-codes.js";
import type { Coded } from "../kafkajs/calls.js";
import { type Call, Encoder } from "../kafkajs/internals.js";

/**
 * Whether consumers of Kafka's newer group protocol (KIP-848) are in a group. Kafka would let us join them, and
 * hand us their partitions, so it has to be asked first. Throws a LogError if that cannot be told.
 */
export async function hasNewProtocolMembers(coordinator: Channel, group: string): Promise<boolean> {
  const answer = await coordinator.sendIfSupported(describeCall(group));
  // The broker lacks that protocol or has it turned off, or the group is absent or of the classic kind.
  if (
    answer === undefined ||
    [Code.UNSUPPORTED_VERSION, Code.GROUP_ID_NOT_FOUND].some((code) => code === answer.errorCode)
  )
    return false;
  // Kafka hides a group whose members have a topic that we may not see.
  if (answer.errorCode === Code.TOPIC_AUTHORIZATION_FAILED) return true;
  check(answer, `describe the group "${group}"`, groupAcl(group));
  return !["Empty", "Dead"].includes(answer.state);
}

function describeCall(group: string): Call<Coded & { readonly state: string }> {
  return {
    apiKey: 69,
    apiName: "ConsumerGroupDescribe",
    minVersion: 0,
    // Version 1 adds a field to each member, which comes after all that is read here.
    maxVersion: 1,
    encode: () => new Encoder().writeUVarInt(0).writeUVarInt(2).writeUVarIntString(group).writeInt8(0).writeUVarInt(0),
    decode(payload) {
      const reader = new ByteReader(payload);
      reader.skipTaggedFields();
      const clientSideThrottleTime = reader.int32();
      reader.unsignedVarint(); // one group
      const [errorCode, errorMessage] = [reader.int16(), reader.compactString()];
      reader.compactString(); // group id
      return { clientSideThrottleTime, errorCode, errorMessage, state: reader.compactString() };
    },
  };
}
