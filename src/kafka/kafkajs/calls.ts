import { byTopic, type PartitionId, partitionName } from "../../core/partition-id.js";
import { type Call, internal, type WireRequest } from "./internals.js";

/**
 * Pairs kafkajs's request encoders with its decoders, and leaves out its `parse` step, which throws away a whole
 * answer for one partition's error. `sameAs` is a version that all above it equal on the wire.
 */
function define<Arguments, Answer>(
  name: string,
  minVersion: number,
  maxVersion: number,
  sameAs = maxVersion,
): (args: Arguments) => Call<Answer> {
  const versions = Array.from({ length: maxVersion - minVersion + 1 }, (_, index) => {
    const path = `protocol/requests/${name}/v${Math.min(sameAs, minVersion + index)}`;
    const { decode } = internal<{ decode(payload: Buffer): Promise<Answer> }>(`${path}/response`);
    return { build: internal<(args: Arguments) => WireRequest>(`${path}/request`), decode };
  });
  const at = (version: number) => versions[version - minVersion] as (typeof versions)[number];
  const apiName = name.charAt(0).toUpperCase() + name.slice(1);
  const apiKey = apiKeys[name === "findCoordinator" ? "GroupCoordinator" : apiName] as number;
  return (args) => ({
    apiKey,
    apiName,
    minVersion,
    maxVersion,
    encode: (version) => at(version).build(args).encode(),
    decode: (payload, version) => at(version).decode(payload),
  });
}

const apiKeys = internal<Record<string, number>>("protocol/requests/apiKeys");

export interface Coded {
  readonly errorCode: number;
  /** Kafka's own words, in the answers that have them. */
  readonly errorMessage?: string | null | undefined;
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

/** Versions that have no static members leave it out. */
interface StaticMember extends Member {
  readonly groupInstanceId: string | null;
}

export interface Producer {
  readonly producerId: string;
  readonly producerEpoch: number;
}

/** Version 0, which every broker answers, since nothing is known yet of what this one has. */
export const apiVersions = define<
  undefined,
  Coded & { apiVersions: { apiKey: number; minVersion: number; maxVersion: number }[] }
>("apiVersions", 0, 0);

export const findCoordinator = define<
  { coordinatorKey: string; coordinatorType: 0 | 1 },
  Coded & { coordinator: { host: string; port: number } }
>("findCoordinator", 1, 2);

export const joinGroup = define<
  StaticMember & {
    sessionTimeout: number;
    rebalanceTimeout: number;
    protocolType: string;
    groupProtocols: { name: string; metadata: Buffer }[];
  },
  Coded & {
    generationId: number;
    groupProtocol: string;
    leaderId: string;
    memberId: string;
    members: { memberId: string; memberMetadata: Buffer }[];
  }
>("joinGroup", 1, 5);

export const syncGroup = define<
  StaticMember & { generationId: number; groupAssignment: { memberId: string; memberAssignment: Buffer }[] },
  Coded & { memberAssignment: Buffer }
>("syncGroup", 0, 3);

export const heartbeat = define<StaticMember & { groupGenerationId: number }, Coded>("heartbeat", 0, 3);

/** Versions below 3 take `memberId`, and the rest `members`. */
export const leaveGroup = define<Member & { members: Omit<StaticMember, "groupId">[] }, Coded>("leaveGroup", 0, 3);

export const describeGroups = define<
  { groupIds: readonly string[] },
  {
    groups: (Coded & {
      groupId: string;
      state: string;
      protocolType: string;
      protocol: string;
      members: { clientId: string }[];
    })[];
  }
>("describeGroups", 0, 2);

/** A `retentionTime` of -1 leaves it to the broker, as version 5 always does. */
export const offsetCommit = define<
  Member & { groupGenerationId: number; retentionTime: -1; topics: ByTopic<{ offset: number; metadata: string }> },
  { responses: ByTopic<Coded> }
>("offsetCommit", 2, 5);

export const offsetFetch = define<
  { groupId: string; topics: ByTopic<unknown> },
  Partial<Coded> & { responses: ByTopic<Coded & { offset: string; metadata: string | null }> }
>("offsetFetch", 1, 4);

export const listOffsets = define<
  { replicaId: -1; isolationLevel: 0 | 1; topics: ByTopic<{ timestamp: number }> },
  { responses: ByTopic<Coded & { offset: string }> }
>("listOffsets", 2, 3);

/** From version 4 on, -1 asks for the cluster's default number of partitions or replicas. */
export const createTopics = define<
  {
    timeout: number;
    validateOnly: boolean;
    topics: {
      topic: string;
      numPartitions: number;
      replicationFactor: number;
      configEntries: { name: string; value: string }[];
    }[];
  },
  { topicErrors: (Coded & { topic: string })[] }
>("createTopics", 1, 4, 3);

/** Type 2 is a topic, and 4 a broker. */
export const describeConfigs = define<
  { resources: { type: 2 | 4; name: string; configNames: readonly string[] }[] },
  {
    resources: (Coded & {
      resourceName: string;
      configEntries: { configName: string; configValue: string | null }[];
    })[];
  }
>("describeConfigs", 0, 2);

export const initProducerId = define<{ transactionalId: string | null; transactionTimeout: number }, Coded & Producer>(
  "initProducerId",
  0,
  1,
);

export const addPartitionsToTxn = define<
  Producer & { transactionalId: string; topics: { topic: string; partitions: number[] }[] },
  { errors: { topic: string; partitionErrors: Coded[] }[] }
>("addPartitionsToTxn", 0, 1);

export const endTxn = define<Producer & { transactionalId: string; transactionResult: boolean }, Coded>("endTxn", 0, 1);

/** Only its requests are used. */
export const fetchRequest = define<
  {
    replicaId: -1;
    maxWaitTime: number;
    minBytes: number;
    maxBytes: number;
    isolationLevel: 1;
    topics: ByTopic<{ currentLeaderEpoch: number; fetchOffset: number; maxBytes: number }>;
  },
  unknown
>("fetch", 4, 11);
