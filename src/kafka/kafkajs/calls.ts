import { byTopic, type PartitionId, partitionName } from "../../core/partition-id.js";
import { type Call, internal, type WireRequest } from "./internals.js";

/**
 * Pairs one of kafkajs's request encoders with its decoder, and leaves out its `parse` step,
 * which throws away a whole answer for one partition's error.
 */
function define<Arguments, Answer>(path: string, apiVersion?: number): (args: Arguments) => Call<Answer> {
  const build = internal<(args: Arguments) => WireRequest>(`protocol/requests/${path}/request`);
  const { decode } = internal<{ decode(payload: Buffer): Promise<Answer> }>(`protocol/requests/${path}/response`);
  return (args) => {
    const request = build(args);
    return { request: apiVersion === undefined ? request : { ...request, apiVersion }, decode };
  };
}

export interface Coded {
  readonly errorCode: number;
}

export type ByTopic<T> = readonly {
  readonly topic: string;
  readonly partitions: readonly (T & { readonly partition: number })[];
}[];

export function asTopics<T extends PartitionId>(items: Iterable<T>): ByTopic<T> {
  return byTopic(items).map(([topic, partitions]) => ({ topic, partitions }));
}

export function byPartitionName<T>(topics: ByTopic<T>): Map<string, T> {
  return new Map(
    topics.flatMap(({ topic, partitions }) =>
      partitions.map((item) => [partitionName({ topic, partition: item.partition }), item]),
    ),
  );
}

interface Member {
  readonly groupId: string;
  readonly memberId: string;
}

export interface Producer {
  readonly producerId: string;
  readonly producerEpoch: number;
}

export const apiVersions = define<
  undefined,
  Coded & { apiVersions: { apiKey: number; minVersion: number; maxVersion: number }[] }
>("apiVersions/v2");

export const findCoordinator = define<
  { coordinatorKey: string; coordinatorType: 0 | 1 },
  Coded & { coordinator: { host: string; port: number } }
>("findCoordinator/v2");

export const joinGroup = define<
  Member & {
    sessionTimeout: number;
    rebalanceTimeout: number;
    protocolType: string;
    groupProtocols: { name: string; metadata: Buffer }[];
  },
  Coded & {
    generationId: number;
    leaderId: string;
    memberId: string;
    members: { memberId: string; memberMetadata: Buffer }[];
  }
>("joinGroup/v5");

export const syncGroup = define<
  Member & { generationId: number; groupAssignment: { memberId: string; memberAssignment: Buffer }[] },
  Coded & { memberAssignment: Buffer }
>("syncGroup/v3");

export const heartbeat = define<Member & { groupGenerationId: number; groupInstanceId: null }, Coded>("heartbeat/v3");

export const leaveGroup = define<{ groupId: string; members: { memberId: string }[] }, Coded>("leaveGroup/v3");

export const offsetCommit = define<
  Member & { groupGenerationId: number; topics: ByTopic<{ offset: number; metadata: string }> },
  { responses: ByTopic<Coded> }
>("offsetCommit/v5");

export const offsetFetch = define<
  { groupId: string; topics: ByTopic<unknown> },
  Coded & { responses: ByTopic<Coded & { offset: string; metadata: string | null }> }
>("offsetFetch/v4");

export const listOffsets = define<
  { replicaId: -1; isolationLevel: 0 | 1; topics: ByTopic<{ timestamp: number }> },
  { responses: ByTopic<Coded & { offset: string }> }
>("listOffsets/v3");

// Version 4 is version 3 on the wire, and lets -1 ask for the cluster's defaults.
export const createTopics = define<
  {
    timeout: number;
    topics: { topic: string; numPartitions: number; configEntries: { name: string; value: string }[] }[];
  },
  { topicErrors: (Coded & { errorMessage: string | null })[] }
>("createTopics/v3", 4);

export const describeConfigs = define<
  { resources: { type: 2; name: string; configNames: string[] }[] },
  { resources: (Coded & { configEntries: { configValue: string }[] })[] }
>("describeConfigs/v2");

export const initProducerId = define<{ transactionalId: string | null; transactionTimeout: number }, Coded & Producer>(
  "initProducerId/v1",
);

export const addPartitionsToTxn = define<
  Producer & { transactionalId: string; topics: { topic: string; partitions: number[] }[] },
  { errors: { partitionErrors: Coded[] }[] }
>("addPartitionsToTxn/v1");

export const endTxn = define<Producer & { transactionalId: string; transactionResult: boolean }, Coded>("endTxn/v1");

export const fetchRequest = internal<
  (args: {
    replicaId: -1;
    maxWaitTime: number;
    minBytes: number;
    maxBytes: number;
    isolationLevel: 1;
    topics: ByTopic<{ currentLeaderEpoch: number; fetchOffset: number; maxBytes: number }>;
  }) => WireRequest
>("protocol/requests/fetch/v11/request");

export const { decode: decodeProduce } = internal<{
  decode(payload: Buffer): Promise<{ topics: { partitions: (Coded & { baseOffset: string })[] }[] }>;
}>("protocol/requests/produce/v7/response");
