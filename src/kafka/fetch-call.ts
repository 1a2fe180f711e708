import { type PartitionId, partitionName } from "../core/partition-id.js";
import { ByteReader } from "../core/records/byte-reader.js";
import type { Watermarks } from "../log/log.js";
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
  readonly clientSideThrottleTime: number;
  readonly errorCode: number;
  /** By `partitionName`. */
  readonly partitions: ReadonlyMap<string, Fetched>;
  /** All their records lie in it. */
  readonly payload: Buffer;
}

const READ_COMMITTED = 1;

/** kafkajs's Fetch requests with our own decoder, which keeps each partition's error and records apart. */
export function fetchCall(targets: readonly FetchTarget[], maxWaitMs: number, maxBytes: number): Call<FetchAnswer> {
  const topics = asTopics(targets);
  const request = { maxWaitTime: maxWaitMs, minBytes: 1, maxBytes, topics };
  return { ...fetchRequest({ ...request, replicaId: -1, isolationLevel: READ_COMMITTED }), decode };
}

function decode(payload: Buffer, version: number): FetchAnswer {
  const reader = new ByteReader(payload);
  const clientSideThrottleTime = reader.int32();
  const errorCode = version >= 7 ? reader.int16() : 0;
  if (version >= 7) reader.int32(); // session id
  const partitions = new Map<string, Fetched>();
  reader.array(() => {
    const topic = reader.string();
    reader.array(() =>
      partitions.set(partitionName({ topic, partition: reader.int32() }), decodePartition(reader, version)),
    );
  });
  return { clientSideThrottleTime, errorCode, partitions, payload };
}

function decodePartition(reader: ByteReader, version: number): Fetched {
  const errorCode = reader.int16();
  const [endOffset, stableOffset] = [reader.int64(), reader.int64()];
  const marks = {
    endOffset,
    // A service with no transactions may leave it at -1.
    stableOffset: stableOffset < 0 ? endOffset : stableOffset,
    startOffset: version >= 5 ? reader.int64() : 0,
  };
  const aborted = reader.array(() => ({ producerId: reader.bigInt64(), firstOffset: reader.int64() }));
  if (version >= 11) reader.int32(); // preferred replica
  return { errorCode, marks, aborted, records: reader.slice(Math.max(0, reader.int32())) };
}
