import type { Address } from "../core/address.js";
import { ByteReader } from "./byte-reader.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

export interface TopicMetadata {
  readonly errorCode: number;
  readonly name: string;
  readonly id: string;
  readonly internal: boolean;
  /** By partition. A `brokerId` of -1 means no leader. */
  readonly leaders: { readonly brokerId: number; readonly epoch: number }[];
}

export interface Metadata {
  readonly brokers: Map<number, Address>;
  readonly controllerId: number;
  readonly topics: TopicMetadata[];
}

const UUID_BYTES = 16;
const NO_TAGS = 0;

/** Metadata v10, the first with topic ids. kafkajs stops at v6, and fails a whole answer for one missing leader. */
export function metadataCall(names: readonly string[] | undefined): Call<Metadata> {
  const encode = async (): Promise<Encoder> => {
    // kafkajs writes the old request header, which lacks only its tagged fields.
    const out = new Encoder().writeUVarInt(NO_TAGS).writeUVarInt(names === undefined ? 0 : names.length + 1);
    for (const name of names ?? [])
      out.writeBuffer(Buffer.alloc(UUID_BYTES)).writeUVarIntString(name).writeUVarInt(NO_TAGS);
    // No to each of: creating topics, the cluster's permissions, the topics' permissions.
    return out.writeInt8(0).writeInt8(0).writeInt8(0).writeUVarInt(NO_TAGS);
  };
  return { request: { apiKey: 3, apiVersion: 10, apiName: "Metadata", encode }, decode };
}

function decode(payload: Buffer): Metadata {
  const reader = new ByteReader(payload);
  reader.skipTaggedFields();
  reader.int32(); // throttle time
  const brokers = reader.compactArray((): [number, Address] => {
    const broker: [number, Address] = [reader.int32(), { host: reader.compactString(), port: reader.int32() }];
    reader.compactString(); // rack
    reader.skipTaggedFields();
    return broker;
  });
  reader.compactString(); // cluster id
  const controllerId = reader.int32();
  return { brokers: new Map(brokers), controllerId, topics: reader.compactArray(() => decodeTopic(reader)) };
}

function decodeTopic(reader: ByteReader): TopicMetadata {
  const errorCode = reader.int16();
  const name = reader.compactString();
  const id = reader.slice(UUID_BYTES).toString("base64url");
  const internal = reader.int8() !== 0;
  const partitions = reader.compactArray(() => {
    reader.int16(); // an error here only restates that there is no leader
    const leader = { partition: reader.int32(), brokerId: reader.int32(), epoch: reader.int32() };
    for (let list = 0; list < 3; list++) reader.compactArray(() => reader.int32()); // replicas: all, in sync, offline
    reader.skipTaggedFields();
    return leader;
  });
  reader.int32(); // permissions
  reader.skipTaggedFields();
  return { errorCode, name, id, internal, leaders: partitions.sort((a, b) => a.partition - b.partition) };
}
