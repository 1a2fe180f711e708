import type { PartitionId } from "../core/partition-id.js";
import type {
  Appended,
  AppendOptions,
  Commit,
  Compression,
  Draft,
  Group,
  GroupListener,
  Identity,
  Log,
  OffsetQuery,
  Reader,
  Topic,
  TopicSettings,
  TopicSpec,
} from "../log/log.js";
import { LogError } from "../log/log-error.js";
import type { Throttles } from "../log/throttles.js";
import { Cluster, type KafkaSettings } from "./cluster.js";
import { findOffsets } from "./find-offsets.js";
import { listCommits, readCommits } from "./group/commits.js";
import { GroupMember } from "./group/group-member.js";
import { StaticId } from "./group/static-id.js";
import { KafkaProducer } from "./kafka-producer.js";
import { KafkaReader } from "./kafka-reader.js";
import { changeSettings, createTopic, readSettings } from "./topic-admin.js";

/** Apache Kafka as a Log. It connects when it is first used, and again after any fault. */
export class KafkaLog implements Log {
  private readonly cluster: Cluster;
  private readonly producer: KafkaProducer;
  private staticId: StaticId | undefined;

  constructor(settings: KafkaSettings) {
    this.cluster = new Cluster(settings);
    this.producer = new KafkaProducer(this.cluster);
  }

  get throttles(): Throttles {
    return this.cluster.throttles;
  }

  async describeTopics(names?: readonly string[]): Promise<Map<string, Topic | LogError>> {
    const topics = await this.cluster.describe(names);
    return new Map(
      [...topics].map(([name, topic]) => [
        name,
        topic instanceof LogError
          ? topic
          : {
              id: topic.id,
              clusterId: topic.clusterId,
              partitionCount: topic.leaders.length,
              replicationFactor: topic.leaders.reduce(
                (fewest, { replicaCount }) => Math.min(fewest, replicaCount),
                topic.leaders[0]?.replicaCount ?? 0,
              ),
              internal: topic.internal,
            },
      ]),
    );
  }

  findOffsets(partitions: readonly PartitionId[], query: OffsetQuery): Promise<(number | LogError)[]> {
    return findOffsets(this.cluster, partitions, query);
  }

  readCommits(group: string, partitions: readonly PartitionId[]): Promise<(Commit | LogError | undefined)[]> {
    return readCommits(this.cluster, group, partitions);
  }

  listCommits(group: string): Promise<Commit[]> {
    return listCommits(this.cluster, group);
  }

  openReader(maxResponseBytes: () => number): Reader {
    return new KafkaReader(this.cluster, maxResponseBytes);
  }

  openGroup(name: string, identity: Identity, listener: GroupListener): Group {
    this.staticId ??= new StaticId(this.cluster.settings.instanceId?.(identity));
    return new GroupMember(this.cluster, name, identity, this.staticId, listener);
  }

  append(topic: string, drafts: readonly Draft[], options: AppendOptions): Promise<Appended[]> {
    return this.producer.append(topic, drafts, options);
  }

  async appendTogether(writes: ReadonlyMap<string, readonly Draft[]>, compression: Compression): Promise<void> {
    await this.producer.appendTogether(writes, compression, "copies");
  }

  createTopic(spec: TopicSpec): Promise<void> {
    return createTopic(this.cluster, spec);
  }

  readSettings(topics: readonly string[], keys: readonly string[]): Promise<Map<string, TopicSettings | LogError>> {
    return readSettings(this.cluster, topics, keys);
  }

  changeSettings(topic: string, settings: TopicSettings): Promise<void> {
    return changeSettings(this.cluster, topic, settings);
  }

  close(): void {
    this.cluster.close();
  }
}
