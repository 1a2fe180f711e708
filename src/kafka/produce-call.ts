import type { PartitionId } from "../core/partition-id.js";
import { ByteReader } from "../core/records/byte-reader.js";
import { LEFT_OUT } from "./error-codes.js";
import type { Coded } from "./kafkajs/calls.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

export interface Produced extends Coded {
  readonly baseOffset: number;
  readonly clientSideThrottleTime: number;
}

const ALL_IN_SYNC_REPLICAS = -1;
const REQUEST_FRAME_BYTES = 1024;

/** Writes one batch to one partition. kafkajs stops at v7, and only v8 has Kafka's reason for a refusal. */
export function produceCall(
  { topic, partition }: PartitionId,
  batch: Buffer,
  transactionalId: string | null,
  timeoutMs: number,
): Call<Produced> {
  const encode = (): Encoder =>
    new Encoder(batch.length + REQUEST_FRAME_BYTES)
      .writeString(transactionalId)
      .writeInt16(ALL_IN_SYNC_REPLICAS)
      .writeInt32(Math.floor(timeoutMs))
      .writeInt32(1)
      .writeString(topic)
      .writeInt32(1)
      .writeInt32(partition)
      .writeBytes(batch);
  return { apiKey: 0, apiName: "Produce", minVersion: 3, maxVersion: 8, bytes: batch.length, encode, decode };
}

function decode(payload: Buffer, version: number): Produced {
  const reader = new ByteReader(payload);
  const topics = reader.array(() => {
    reader.string();
    return reader.array(() => decodePartition(reader, version));
  });
  return { ...(topics[0]?.[0] ?? { ...LEFT_OUT, baseOffset: -1 }), clientSideThrottleTime: reader.int32() };
}

function decodePartition(reader: ByteReader, version: number): Coded & { baseOffset: number } {
  reader.int32(); // partition
  const [errorCode, baseOffset] = [reader.int16(), reader.int64()];
  reader.skip(version >= 5 ? 16 : 8); // append time, and the log's start
  if (version < 8) return { errorCode, baseOffset };
  const [ofRecord] = reader.array(() => {
    reader.int32(); // which record
    return reader.string();
  });
  const ofBatch = reader.string();
  return { errorCode, baseOffset, errorMessage: ofRecord || ofBatch };
}
