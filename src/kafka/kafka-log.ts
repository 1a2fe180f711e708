import type { PartitionId } from "../core/partition-id.js";
import {
  type Appended,
  type AppendOptions,
  asLogError,
  type Commit,
  type Compression,
  type Draft,
  type Group,
  type GroupListener,
  type Identity,
  type Log,
  LogError,
  type OffsetQuery,
  type Reader,
  type Topic,
  type TopicSpec,
} from "../queue/log.js";
import { Cluster, type KafkaSettings } from "./cluster.js";
import { readCommits } from "./commits.js";
import { Code, check } from "./error-codes.js";
import { findOffsets } from "./find-offsets.js";
import { GroupMember } from "./group-member.js";
import { KafkaProducer } from "./kafka-producer.js";
import { KafkaReader } from "./kafka-reader.js";
import { createTopics, describeConfigs } from "./kafkajs/calls.js";
import { persist, WRITE_PATIENCE_MS } from "./persist.js";

const TOPIC_RESOURCE = 2;

/** Apache Kafka as a Log. It connects when it is first used, and again after any fault. */
export class KafkaLog implements Log {
  private readonly cluster: Cluster;
  private readonly producer: KafkaProducer;

  constructor(settings: KafkaSettings) {
    this.cluster = new Cluster(settings);
    this.producer = new KafkaProducer(this.cluster);
  }

  async describeTopics(names?: readonly string[]): Promise<Map<string, Topic | LogError>> {
    const topics = await this.cluster.describe(names);
    return new Map(
      [...topics].map(([name, topic]) => [
        name,
        topic instanceof LogError
          ? topic
          : { id: topic.id, partitionCount: topic.leaders.length, internal: topic.internal },
      ]),
    );
  }

  findOffsets(partitions: readonly PartitionId[], query: OffsetQuery): Promise<(number | LogError)[]> {
    return findOffsets(this.cluster, partitions, query);
  }

  readCommits(group: string, partitions: readonly PartitionId[]): Promise<(Commit | undefined)[]> {
    return readCommits(this.cluster, group, partitions);
  }

  openReader(maxResponseBytes: () => number): Reader {
    return new KafkaReader(this.cluster, maxResponseBytes);
  }

  openGroup(name: string, identity: Identity, listener: GroupListener): Group {
    return new GroupMember(this.cluster, name, identity, listener);
  }

  append(topic: string, drafts: readonly Draft[], options: AppendOptions): Promise<Appended[]> {
    return this.producer.append(topic, drafts, options);
  }

  async appendTogether(writes: ReadonlyMap<string, readonly Draft[]>, compression: Compression): Promise<void> {
    await this.producer.appendTogether(writes, compression);
  }

  async createTopic({ name, partitionCount = -1, settings }: TopicSpec): Promise<void> {
    const { cluster } = this;
    const configEntries = Object.entries(settings).map(([key, value]) => ({ name: key, value }));
    const timeout = Math.floor(cluster.settings.requestTimeoutMs * 0.8);
    const call = createTopics({ timeout, topics: [{ topic: name, numPartitions: partitionCount, configEntries }] });
    const untilMs = performance.now() + WRITE_PATIENCE_MS;
    await persist(cluster, untilMs, async () => {
      const [result] = (await cluster.channel(await cluster.controller(), "lookup").send(call)).topicErrors;
      if (result !== undefined && result.errorCode !== Code.TOPIC_ALREADY_EXISTS)
        check(result, `create topic "${name}"`);
    });
    await persist(cluster, untilMs, () =>
      cluster.topic(name, 0).catch((error: unknown) => {
        throw asLogError(error).kind === "missing"
          ? new LogError("unreachable", `the new topic "${name}" has not appeared yet`)
          : error;
      }),
    );
  }

  async maxMessageBytes(name: string): Promise<number> {
    const call = describeConfigs({ resources: [{ type: TOPIC_RESOURCE, name, configNames: ["max.message.bytes"] }] });
    const [resource] = (await this.cluster.askAny(call)).resources;
    check(resource ?? { errorCode: -1 }, `read the settings of topic "${name}"`);
    return Number(resource?.configEntries[0]?.configValue ?? 0);
  }

  close(): void {
    this.cluster.close();
  }
}
