import { partitionName } from "../core/partition-id.js";
import { ByteReader } from "../core/records/byte-reader.js";
import type { Coded } from "./kafkajs/calls.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

export interface PartitionBatch {
  readonly partition: number;
  readonly batch: Buffer;
}

export interface Produced extends Coded {
  readonly baseOffset: number;
}

export interface ProducedAll {
  /** By `partitionName`. */
  readonly partitions: ReadonlyMap<string, Produced>;
  readonly clientSideThrottleTime: number;
}

const ALL_IN_SYNC_REPLICAS = -1;
const REQUEST_FRAME_BYTES = 1024;
const PARTITION_FRAME_BYTES = 8;

/** Writes one batch to each of some partitions. kafkajs stops at v7, and only v8 has Kafka's reason for a refusal. */
export function produceCall(
  topic: string,
  batches: readonly PartitionBatch[],
  transactionalId: string | null,
  timeoutMs: number,
): Call<ProducedAll> {
  const bytes = batches.reduce((sum, { batch }) => sum + batch.length + PARTITION_FRAME_BYTES, 0);
  const encode = (): Encoder => {
    const out = new Encoder(bytes + REQUEST_FRAME_BYTES)
      .writeString(transactionalId)
      .writeInt16(ALL_IN_SYNC_REPLICAS)
      .writeInt32(Math.floor(timeoutMs))
      .writeInt32(1)
      .writeString(topic)
      .writeInt32(batches.length);
    for (const { partition, batch } of batches) out.writeInt32(partition).writeBytes(batch);
    return out;
  };
  return { apiKey: 0, apiName: "Produce", minVersion: 3, maxVersion: 8, bytes, encode, decode };
}

function decode(payload: Buffer, version: number): ProducedAll {
  const reader = new ByteReader(payload);
  const partitions = new Map<string, Produced>();
  reader.array(() => {
    const topic = reader.string();
    reader.array(() =>
      partitions.set(partitionName({ topic, partition: reader.int32() }), decodePartition(reader, version)),
    );
  });
  return { partitions, clientSideThrottleTime: reader.int32() };
}

function decodePartition(reader: ByteReader, version: number): Produced {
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
