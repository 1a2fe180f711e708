import { randomUUID } from "node:crypto";
import { ByteReader } from "../core/records/byte-reader.js";
import { type Coded, createTopics, endTxn, heartbeat, joinGroup } from "./kafkajs/calls.js";
import { type Call, Encoder } from "./kafkajs/internals.js";

// Kafka checks a request's ACLs before anything else. Each request here then has to fail, so its error code says
// whether the user is allowed, and nothing changes. Any broker gives that answer. So none of them needs
// FindCoordinator, which makes Kafka's internal topics if they are not there yet.

const CLUSTER_DEFAULT = -1;
const FIRST_WITH_DEFAULTS = 4;
const CREATE_TIMEOUT_MS = 5000;

const stranger = (): string => `sublet-doctor-${randomUUID()}`;

/** Needs Read on the group. It comes from a member that the group never had. */
export function tryGroup(groupId: string): ReturnType<typeof heartbeat> {
  return heartbeat({ groupId, memberId: stranger(), groupInstanceId: null, groupGenerationId: -1 });
}

/** Needs Write on the transactional id. It aborts a transaction of an id that no one has used. */
export function tryTransaction(prefix: string): ReturnType<typeof endTxn> {
  const transactionalId = `${prefix}${randomUUID()}`;
  return endTxn({ transactionalId, producerId: "-1", producerEpoch: -1, transactionResult: false });
}

/** Needs Describe on the transactional id, as FindCoordinator does. No one has used the id. */
export function tryDescribingTransaction(prefix: string): Call<Coded> {
  const transactionalId = `${prefix}${randomUUID()}`;
  return {
    apiKey: 65,
    apiName: "DescribeTransactions",
    minVersion: 0,
    maxVersion: 0,
    // The header's tagged fields, a list of one id, and the request's tagged fields.
    encode: () => new Encoder().writeUVarInt(0).writeUVarInt(2).writeUVarIntString(transactionalId).writeUVarInt(0),
    decode(payload) {
      const reader = new ByteReader(payload);
      reader.skipTaggedFields();
      const clientSideThrottleTime = reader.int32();
      reader.unsignedVarint(); // one transaction
      return { clientSideThrottleTime, errorCode: reader.int16() };
    },
  };
}

/**
 * Kafka makes a group only for a member that has no id yet, and this one has. The group's name is made up as well:
 * a join of any kind can convert a real group that consumers of the newer protocol have left.
 */
export function trySessionTimeout(groupPrefix: string): (timeoutMs: number) => ReturnType<typeof joinGroup> {
  const groupId = `${groupPrefix}${stranger()}`;
  return (sessionTimeout) =>
    joinGroup({
      groupId,
      memberId: stranger(),
      groupInstanceId: null,
      sessionTimeout,
      rebalanceTimeout: sessionTimeout,
      protocolType: "sublet-doctor",
      groupProtocols: [],
    });
}

/** Needs Create on each topic, or on the cluster. Topics with no partitions cannot be made, and use up no quota. */
export function tryCreating(topics: readonly string[]): ReturnType<typeof createTopics> {
  return validate(topics, 0, 1);
}

/** Whether a topic could be made with that many copies, or with the cluster's default. */
export function tryCopies(topic: string, copies: number | undefined): ReturnType<typeof createTopics> {
  const call = validate([topic], 1, copies ?? CLUSTER_DEFAULT);
  return copies === undefined ? { ...call, minVersion: FIRST_WITH_DEFAULTS } : call;
}

function validate(
  names: readonly string[],
  numPartitions: number,
  replicationFactor: number,
): ReturnType<typeof createTopics> {
  const topics = names.map((topic) => ({ topic, numPartitions, replicationFactor, configEntries: [] }));
  return createTopics({ timeout: CREATE_TIMEOUT_MS, validateOnly: true, topics });
}
