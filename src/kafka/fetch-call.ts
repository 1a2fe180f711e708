import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { Watermarks } from "../queue/log.js";
import { ByteReader } from "./byte-reader.js";
import { asTopics, fetchRequest } from "./kafkajs/calls.js";
import type { Call } from "./kafkajs/internals.js";
import type { AbortedTransaction } from "./records/decode-batches.js";

export interface FetchTarget extends PartitionId {
  readonly currentLeaderEpoch: number;
  readonly fetchOffset: number;
  readonly maxBytes: number;
}

export interface Fetched {
  readonly errorCode: number;
  readonly marks: Watermarks;
  readonly aborted: readonly AbortedTransaction[];
  readonly records: Buffer;
}

export interface FetchAnswer {
  /** kafkajs holds back the connection's next request for this long, as Kafka's quotas ask. */
  readonly clientSideThrottleTime: number;
  readonly errorCode: number;
  /** By `partitionName`. */
  readonly partitions: ReadonlyMap<string, Fetched>;
}

const READ_COMMITTED = 1;

/** kafkajs's Fetch v11 request with our own decoder, which keeps each partition's error and records apart. */
export function fetchCall(targets: readonly FetchTarget[], maxWaitMs: number, maxBytes: number): Call<FetchAnswer> {
  const topics = asTopics(targets);
  return {
    request: fetchRequest({
      replicaId: -1,
      maxWaitTime: maxWaitMs,
      minBytes: 1,
      maxBytes,
      isolationLevel: READ_COMMITTED,
      topics,
    }),
    decode,
  };
}

function decode(payload: Buffer): FetchAnswer {
  const reader = new ByteReader(payload);
  const clientSideThrottleTime = reader.int32();
  const errorCode = reader.int16();
  reader.int32(); // session id
  const partitions = new Map<string, Fetched>();
  reader.array(() => {
    const topic = reader.string();
    reader.array(() => partitions.set(partitionName({ topic, partition: reader.int32() }), decodePartition(reader)));
  });
  return { clientSideThrottleTime, errorCode, partitions };
}

function decodePartition(reader: ByteReader): Fetched {
  const errorCode = reader.int16();
  const marks = { endOffset: reader.int64(), stableOffset: reader.int64(), startOffset: reader.int64() };
  const aborted = reader.array(() => ({ producerId: reader.bigInt64(), firstOffset: reader.int64() }));
  reader.int32(); // preferred replica
  return { errorCode, marks, aborted, records: reader.slice(Math.max(0, reader.int32())) };
}
