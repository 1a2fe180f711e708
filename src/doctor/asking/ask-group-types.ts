import { ByteReader } from "../../core/records/byte-reader.js";
import { Code } from "../../kafka/error-codes.js";
import type { Coded } from "../../kafka/kafkajs/calls.js";
import { type Call, Encoder } from "../../kafka/kafkajs/internals.js";
import { LogError } from "../../log/log-error.js";
import { OTHER_GROUP_TYPES, type OtherGroupType, type Unknown } from "../facts.js";
import { unknownFrom } from "./answers.js";
import type { Line } from "./line.js";

const NO_TAGS = 0;
const EMPTY_LIST = 1;

interface Listed {
  readonly groupId: string;
  readonly state: string;
  readonly type: string;
}

/**
 * By name, those of a broker's groups whose type keeps a consumer out. The requests that describe consumer groups show
 * such a group as one that does not exist. Kafka lists every group that this user may describe.
 */
export async function askGroupTypes(line: Line): Promise<ReadonlyMap<string, OtherGroupType> | Unknown> {
  const answer = await line.use((channel) => channel.sendIfSupported(listGroups));
  // This version of the request is older than either type.
  if (answer === undefined) return new Map();
  if (answer instanceof LogError || answer.errorCode !== Code.NONE) return unknownFrom(answer, "list its groups");
  return new Map(
    answer.groups.flatMap(({ groupId, state, type: name }) => {
      const type = OTHER_GROUP_TYPES.find((each) => each === name.toLowerCase());
      // A consumer that joins takes an empty Streams group over, but never a share group.
      return type === undefined || (type === "streams" && state === "Empty") ? [] : [[groupId, type] as const];
    }),
  );
}

const listGroups: Call<Coded & { readonly groups: readonly Listed[] }> = {
  apiKey: 16,
  apiName: "ListGroups",
  minVersion: 5,
  maxVersion: 5,
  encode() {
    // The header's tagged fields, the states to list, which is all, and then the types.
    const out = new Encoder().writeUVarInt(NO_TAGS).writeUVarInt(EMPTY_LIST);
    out.writeUVarInt(OTHER_GROUP_TYPES.length + 1);
    for (const type of OTHER_GROUP_TYPES) out.writeUVarIntString(type);
    return out.writeUVarInt(NO_TAGS);
  },
  decode(payload) {
    const reader = new ByteReader(payload);
    reader.skipTaggedFields();
    const [clientSideThrottleTime, errorCode] = [reader.int32(), reader.int16()];
    const groups = reader.compactArray(() => {
      const groupId = reader.compactString();
      reader.compactString(); // protocol type
      const [state, type] = [reader.compactString(), reader.compactString()];
      reader.skipTaggedFields();
      return { groupId, state, type };
    });
    return { clientSideThrottleTime, errorCode, groups };
  },
};
