import { ByteReader } from "../core/records/byte-reader.js";
import type { TopicSettings, TopicSpec } from "../log/log.js";
import { asLogError, LogError, missingTopic, topicAcl } from "../log/log-error.js";
import type { Cluster } from "./cluster.js";
import { Code, check, errorOf, hasCode, LEFT_OUT } from "./error-codes.js";
import { type Coded, createTopics, describeConfigs } from "./kafkajs/calls.js";
import { type Call, Encoder } from "./kafkajs/internals.js";
import { Patience, persist } from "./persist.js";

const TOPIC_RESOURCE = 2;
const SET = 0;
const CLUSTER_DEFAULT = -1;
/** How a policy, or a service with limits of its own, refuses a setting. */
const SETTING_FAULTS = [Code.POLICY_VIOLATION, Code.INVALID_CONFIG, Code.INVALID_REQUEST];

export async function createTopic(cluster: Cluster, spec: TopicSpec): Promise<void> {
  const { name, partitionCount, replicationFactor, settings, checkOnly = false } = spec;
  const callWith = (unset: number): ReturnType<typeof createTopics> =>
    createTopics({
      timeout: Math.floor(cluster.settings.requestTimeoutMs * 0.8),
      validateOnly: checkOnly,
      topics: [
        {
          topic: name,
          numPartitions: partitionCount ?? unset,
          replicationFactor: replicationFactor ?? unset,
          configEntries: Object.entries(settings).map(([key, value]) => ({ name: key, value })),
        },
      ],
    });
  const call = {
    ...callWith(CLUSTER_DEFAULT),
    encode: (version: number) => callWith(version >= 4 ? CLUSTER_DEFAULT : 1).encode(version),
  };
  const patience = new Patience(cluster);
  await persist(patience, async () => {
    const [result = LEFT_OUT] = (await cluster.channel(await cluster.controller(), "admin").send(call)).topicErrors;
    const error = errorOf(result, `create topic "${name}"`, topicAcl(name, "Create"));
    if (error === undefined || hasCode(error, Code.TOPIC_ALREADY_EXISTS)) return;
    if (hasCode(error, Code.INVALID_REPLICATION_FACTOR))
      throw new LogError(error.kind, `${error.message}; kafka.replicationFactor sets how many copies it gets`);
    throw hasCode(error, ...SETTING_FAULTS) ? new LogError("invalid", error.message) : error;
  });
  if (checkOnly) return;
  await persist(patience, () =>
    cluster.topic(name, 0).catch((error: unknown) => {
      throw asLogError(error).kind === "missing"
        ? new LogError("unreachable", `the new topic "${name}" has not appeared yet`)
        : error;
    }),
  );
}

export async function readSettings(
  cluster: Cluster,
  topics: readonly string[],
  keys: readonly string[],
): Promise<Map<string, TopicSettings | LogError>> {
  if (topics.length === 0) return new Map();
  const { resources } = await cluster.askAny(
    describeConfigs({ resources: topics.map((name) => ({ type: TOPIC_RESOURCE, name, configNames: keys })) }),
  );
  const byName = new Map(resources.map((resource) => [resource.resourceName, resource]));
  const settingsOf = (name: string): TopicSettings | LogError => {
    const found = byName.get(name) ?? { ...LEFT_OUT, configEntries: [] };
    if (found.errorCode === Code.UNKNOWN_TOPIC_OR_PARTITION) return missingTopic(name);
    const entries = found.configEntries.flatMap(({ configName, configValue }) =>
      configValue !== null && keys.includes(configName) ? [[configName, configValue]] : [],
    );
    const error = errorOf(found, `read the settings of topic "${name}"`, topicAcl(name, "DescribeConfigs"));
    return error ?? (Object.fromEntries(entries) as TopicSettings);
  };
  return new Map(topics.map((name) => [name, settingsOf(name)]));
}

export async function changeSettings(cluster: Cluster, topic: string, settings: TopicSettings): Promise<void> {
  const answer = await cluster.channel(await cluster.controller(), "admin").send(changeSettingsCall(topic, settings));
  check(answer, `change the settings of topic "${topic}"`, topicAcl(topic, "AlterConfigs"));
}

/** kafkajs has only the older AlterConfigs, which resets every setting that it is not given. */
function changeSettingsCall(topic: string, settings: TopicSettings): Call<Coded> {
  return {
    apiKey: 44,
    apiName: "IncrementalAlterConfigs",
    minVersion: 0,
    maxVersion: 0,
    encode() {
      const entries = Object.entries(settings);
      const out = new Encoder().writeInt32(1).writeInt8(TOPIC_RESOURCE).writeString(topic).writeInt32(entries.length);
      for (const [key, value] of entries) out.writeString(key).writeInt8(SET).writeString(value);
      return out.writeInt8(0); // not only to check
    },
    decode(payload) {
      const reader = new ByteReader(payload);
      const clientSideThrottleTime = reader.int32();
      if (reader.int32() === 0) return LEFT_OUT;
      return { clientSideThrottleTime, errorCode: reader.int16(), errorMessage: reader.string() };
    },
  };
}
