import { contentBytes } from "../core/message.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import type {
  Appended,
  AppendOptions,
  Commit,
  Draft,
  GroupListener,
  Identity,
  Log,
  OffsetQuery,
  Reader,
  Topic,
  TopicSettings,
  TopicSpec,
} from "../log/log.js";
import { asLogError, LogError, missingTopic, oversizedMessage } from "../log/log-error.js";
import { Partitioner } from "../log/partitioner.js";
import { Throttles } from "../log/throttles.js";
import { MemoryCoordinator, MemoryMember } from "./memory-group.js";
import { MemoryPartition } from "./memory-partition.js";

const DEFAULT_SETTINGS = { "max.message.bytes": String(1024 * 1024), "cleanup.policy": "delete" };
const MAX_STORED_BYTES = 512 * 1024 * 1024;
const STORED_MESSAGE_BYTES = 256;

interface MemoryTopic {
  readonly id: string;
  readonly partitions: MemoryPartition[];
  settings: TopicSettings;
}

/** A log that lasts as long as the process: for `sublet dev` where there is no Java, and for simulation. */
export class MemoryLog implements Log {
  /** It has no quotas. */
  readonly throttles = new Throttles(() => 0);
  private readonly topics = new Map<string, MemoryTopic>();
  private readonly groups = new Map<string, MemoryCoordinator>();
  private readonly partitioner = new Partitioner();
  private created = 0;
  private storedBytes = 0;

  partition({ topic, partition }: PartitionId): MemoryPartition {
    const found = this.topic(topic).partitions[partition];
    if (found === undefined) throw missingTopic(topic);
    return found;
  }

  coordinator(group: string): MemoryCoordinator {
    const coordinator = this.groups.get(group) ?? new MemoryCoordinator();
    this.groups.set(group, coordinator);
    return coordinator;
  }

  async describeTopics(names?: readonly string[]): Promise<Map<string, Topic | LogError>> {
    return new Map(
      (names ?? [...this.topics.keys()]).map((name) => {
        const topic = this.topics.get(name);
        return [
          name,
          topic
            ? {
                id: topic.id,
                clusterId: "memory",
                partitionCount: topic.partitions.length,
                replicationFactor: 1,
                internal: false,
              }
            : missingTopic(name),
        ];
      }),
    );
  }

  async findOffsets(partitions: readonly PartitionId[], query: OffsetQuery): Promise<(number | LogError)[]> {
    return partitions.map((id) => {
      try {
        const partition = this.partition(id);
        if (typeof query === "number") return partition.offsetAt(query);
        return query === "earliest" ? partition.marks.startOffset : partition.marks.endOffset;
      } catch (error) {
        return asLogError(error);
      }
    });
  }

  async readCommits(group: string, partitions: readonly PartitionId[]): Promise<(Commit | undefined)[]> {
    return partitions.map((id) => this.coordinator(group).commits.get(partitionName(id)));
  }

  async listCommits(group: string): Promise<Commit[]> {
    return [...this.coordinator(group).commits.values()];
  }

  openReader(): Reader {
    let closed = false;
    return {
      read: ({ offset, maxBytes, seen, leaderEpoch, ...id }, signal) =>
        new Promise((resolve, reject) => {
          const partition = this.partition(id);
          const answer = (): void => {
            if (closed || signal.aborted) return;
            try {
              resolve(partition.read(offset, maxBytes, leaderEpoch));
            } catch (error) {
              reject(error);
            }
          };
          const { endOffset } = partition.marks;
          if (offset === endOffset && seen?.endOffset === endOffset && !partition.hasElectedSince(leaderEpoch))
            partition.watchers.add(answer);
          else answer();
        }),
      close: () => {
        closed = true;
      },
    };
  }

  openGroup(name: string, identity: Identity, listener: GroupListener): MemoryMember {
    return new MemoryMember(this.coordinator(name), identity, listener);
  }

  async append(name: string, drafts: readonly Draft[], { atomic }: AppendOptions): Promise<Appended[]> {
    const topic = this.topic(name);
    const partitions = this.partitioner.place(name, topic.partitions.length, drafts);
    const sizes = drafts.map(contentBytes);
    const maxBytes = Number(topic.settings["max.message.bytes"]);
    const errors = sizes.map((bytes) => (bytes > maxBytes ? oversizedMessage(name, bytes) : undefined));
    const failed = errors.findIndex((error) => error !== undefined);
    if (atomic && failed >= 0) throw new LogError("too-large", `messages[${failed}]: ${errors[failed]?.message}`);
    const bytes = sizes.reduce((sum, size, index) => (errors[index] ? sum : sum + size + STORED_MESSAGE_BYTES), 0);
    if (this.storedBytes + bytes > MAX_STORED_BYTES)
      throw new LogError("refused", "the in-memory log is full: it holds 512 MiB");
    this.storedBytes += bytes;
    return drafts.map((draft, index) => {
      const partition = partitions[index] as number;
      return { partition, offset: errors[index] ?? this.partition({ topic: name, partition }).append(draft) };
    });
  }

  /** Nothing comes between the writes, and one that is refused stops those after it. */
  async appendTogether(writes: ReadonlyMap<string, readonly Draft[]>): Promise<void> {
    for (const [topic, drafts] of writes) await this.append(topic, drafts, { atomic: true, compression: "none" });
  }

  async createTopic({ name, partitionCount = 1, settings, checkOnly }: TopicSpec): Promise<void> {
    if (checkOnly || this.topics.has(name)) return;
    const id = Buffer.alloc(16);
    id.writeUInt32BE(++this.created);
    this.topics.set(name, {
      id: id.toString("base64url"),
      partitions: Array.from({ length: partitionCount }, () => new MemoryPartition()),
      settings: { ...DEFAULT_SETTINGS, ...settings },
    });
  }

  /** With its commits, as Kafka does. */
  deleteTopic(name: string): void {
    const { partitions } = this.topic(name);
    this.topics.delete(name);
    partitions.forEach((log, partition) => {
      log.notify();
      for (const { commits } of this.groups.values()) commits.delete(partitionName({ topic: name, partition }));
    });
  }

  async readSettings(
    names: readonly string[],
    keys: readonly string[],
  ): Promise<Map<string, TopicSettings | LogError>> {
    return new Map(
      names.map((name) => {
        const entries = Object.entries(this.topics.get(name)?.settings ?? {}).filter(([key]) => keys.includes(key));
        return [name, this.topics.has(name) ? Object.fromEntries(entries) : missingTopic(name)];
      }),
    );
  }

  async changeSettings(name: string, settings: TopicSettings): Promise<void> {
    const topic = this.topic(name);
    topic.settings = { ...topic.settings, ...settings };
  }

  close(): void {
    // There is no connection to end, and other servers of a simulation go on using the data.
  }

  private topic(name: string): MemoryTopic {
    const topic = this.topics.get(name);
    if (topic === undefined) throw missingTopic(name);
    return topic;
  }
}
