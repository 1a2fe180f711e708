import type { Address } from "../core/address.js";
import { ByteReader } from "../core/records/byte-reader.js";
import { NO_TOPIC_ID } from "../log/log.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

export interface TopicMetadata {
  readonly errorCode: number;
  readonly name: string;
  readonly id: string;
  readonly clusterId: string;
  readonly internal: boolean;
  /** By partition. A `brokerId` of -1 means no leader, and an `epoch` of -1 that it is not known. */
  readonly leaders: {
    readonly brokerId: number;
    readonly epoch: number;
    readonly replicaCount: number;
    readonly inSyncCount: number;
  }[];
  /** A bit for each operation that the ACLs allow. Negative unless they were asked for, and the broker can tell. */
  readonly permissions: number;
}

export interface Metadata {
  readonly clientSideThrottleTime: number;
  readonly brokers: Map<number, Address>;
  readonly clusterId: string;
  readonly controllerId: number;
  readonly topics: TopicMetadata[];
}

/** The versions that brought what we use. Before the first, asking about a topic could create it. */
const SINCE = { noCreation: 4, flexible: 9, soundEpochs: 9, topicIds: 10 };
const UUID_BYTES = 16;
const NO_TAGS = 0;

/** kafkajs stops at v6, and fails a whole answer for one missing leader. */
export function metadataCall(names: readonly string[] | undefined, withPermissions = false): Call<Metadata> {
  const encode = (version: number): Encoder => {
    const out = new Encoder();
    const flexible = version >= SINCE.flexible;
    // kafkajs writes the old request header, which lacks only its tagged fields.
    if (flexible) out.writeUVarInt(NO_TAGS).writeUVarInt(names === undefined ? 0 : names.length + 1);
    else out.writeInt32(names?.length ?? -1);
    for (const name of names ?? []) {
      if (version >= SINCE.topicIds) out.writeBuffer(Buffer.alloc(UUID_BYTES));
      if (flexible) out.writeUVarIntString(name).writeUVarInt(NO_TAGS);
      else out.writeString(name);
    }
    out.writeInt8(0); // no to creating topics
    if (version >= 8) out.writeInt8(0).writeInt8(withPermissions ? 1 : 0); // of the cluster, and of each topic
    return flexible ? out.writeUVarInt(NO_TAGS) : out;
  };
  return { apiKey: 3, apiName: "Metadata", minVersion: SINCE.noCreation, maxVersion: SINCE.topicIds, encode, decode };
}

function decode(payload: Buffer, version: number): Metadata {
  const reader = new ByteReader(payload);
  const flexible = version >= SINCE.flexible;
  const string = (): string => (flexible ? reader.compactString() : reader.string());
  const array = <T>(item: () => T): T[] => (flexible ? reader.compactArray(item) : reader.array(item));
  const ended = <T>(struct: T): T => {
    if (flexible) reader.skipTaggedFields();
    return struct;
  };
  const countIds = (): number => array(() => reader.int32()).length;

  const decodePartition = (): TopicMetadata["leaders"][number] & { partition: number } => {
    reader.int16(); // an error here only restates that there is no leader
    const [partition, brokerId, epoch] = [reader.int32(), reader.int32(), version >= 7 ? reader.int32() : -1];
    const replicaCount = countIds();
    const inSyncCount = countIds();
    if (version >= 5) countIds(); // offline
    return ended({ partition, brokerId, epoch: version >= SINCE.soundEpochs ? epoch : -1, replicaCount, inSyncCount });
  };
  const decodeTopic = (clusterId: string): TopicMetadata => {
    const errorCode = reader.int16();
    const name = string();
    const id = version >= SINCE.topicIds ? reader.slice(UUID_BYTES).toString("base64url") : NO_TOPIC_ID;
    const internal = reader.int8() !== 0;
    const leaders = array(decodePartition).sort((a, b) => a.partition - b.partition);
    const permissions = version >= 8 ? reader.int32() : -1;
    return ended({ errorCode, name, id, clusterId, internal, leaders, permissions });
  };

  ended("the response header");
  const clientSideThrottleTime = reader.int32();
  const brokers = array((): [number, Address] => {
    const broker: [number, Address] = [reader.int32(), { host: string(), port: reader.int32() }];
    string(); // rack
    return ended(broker);
  });
  const clusterId = string();
  const controllerId = reader.int32();
  const topics = array(() => decodeTopic(clusterId));
  return { clientSideThrottleTime, brokers: new Map(brokers), clusterId, controllerId, topics };
}
