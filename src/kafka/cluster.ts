import { type Address, formatAddress } from "../core/address.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { type Identity, NO_TOPIC_ID, type WriteLine } from "../log/log.js";
import { type Acl, asLogError, LogError, missingTopic, topicAcl } from "../log/log-error.js";
import { Throttles } from "../log/throttles.js";
import { stopRenewing } from "./bearer-token.js";
import { Channel } from "./channel.js";
import { Code, check, KafkaError } from "./error-codes.js";
import { FetchLimit } from "./fetch-limit.js";
import { findCoordinator } from "./kafkajs/calls.js";
import type { ConnectionSettings } from "./kafkajs/connection.js";
import type { Call } from "./kafkajs/internals.js";
import { metadataCall, type TopicMetadata } from "./metadata-call.js";

export interface KafkaSettings extends ConnectionSettings {
  readonly brokers: readonly Address[];
  readonly sessionTimeoutMs: number;
  /** Makes this server a static member of its groups. It is asked for when the first one is opened. */
  readonly instanceId?: ((identity: Identity) => string) | undefined;
  /** The start of the ids of our transactions. */
  readonly transactionPrefix: string;
}

export interface Leader {
  readonly address: Address;
  readonly epoch: number;
}

/** Any broker can answer these calls, so a slow one is given up on early. */
const ANY_BROKER_TIMEOUT_MS = 4000;
const MAX_BROKERS_TRIED = 5;
const MAX_CACHED_TOPICS = 100_000;
/** How long a leader is believed over brokers that name an older one. A restored cluster's epochs really are lower. */
const MAX_AHEAD_MS = 60_000;
const MIN_BROKER_CHANGE_MS = 1000;

interface CachedTopic {
  readonly metadata: TopicMetadata;
  readonly readAtMs: number;
  /** When an answer last had no leader that was older than those known. */
  readonly agreedAtMs: number;
}

/** Which brokers there are and what they lead, and the channels to them. */
export class Cluster {
  readonly throttles = new Throttles(() => performance.now());
  readonly fetchLimit = new FetchLimit();
  private brokers = new Map<number, Address>();
  private controllerId = -1;
  private readonly topics = new Map<string, CachedTopic>();
  private readonly refreshes = new Map<string, Promise<TopicMetadata>>();
  private readonly failedAtMs = new Map<string, number>();
  private readonly channels = new Set<Channel>();
  private readonly shared = new Map<string, Channel>();
  private lastAsked = "";
  private changedBrokerAtMs = -Infinity;
  private closed = false;

  constructor(readonly settings: KafkaSettings) {}

  get isClosed(): boolean {
    return this.closed;
  }

  /** A channel of the caller's own, to be closed by it. */
  openChannel(address: Address): Channel {
    const channel: Channel = new Channel(address, this.settings, {
      throttled: (quota, waitMs) => this.throttles.note(quota, waitMs),
      closed: () => this.channels.delete(channel),
    });
    this.channels.add(channel);
    if (this.closed) channel.close();
    return channel;
  }

  /** The channel that everyone shares for one kind of call to one broker. */
  channel(address: Address, use: "any" | "lookup" | "admin" | "transaction" | WriteLine): Channel {
    const key = `${use} ${formatAddress(address)}`;
    const channel = this.shared.get(key) ?? this.openChannel(address);
    this.shared.set(key, channel);
    return channel;
  }

  /** Tries brokers in turn, those that failed longest ago first. */
  async askAny<T>(call: Call<T>): Promise<T> {
    const known = new Map(
      [...this.brokers.values(), ...this.settings.brokers].map((address) => [formatAddress(address), address]),
    );
    const order = [...known].sort(([a], [b]) => (this.failedAtMs.get(a) ?? 0) - (this.failedAtMs.get(b) ?? 0));
    const errors: LogError[] = [];
    for (const [name, address] of order.slice(0, MAX_BROKERS_TRIED)) {
      try {
        this.lastAsked = name;
        return await this.channel(address, "any").send(
          call,
          Math.min(ANY_BROKER_TIMEOUT_MS, this.settings.requestTimeoutMs),
        );
      } catch (error) {
        errors.push(asLogError(error));
        this.failedAtMs.set(name, performance.now());
      }
    }
    // The same choice each time, so that an outage reads as one problem.
    throw (
      errors.find(({ kind }) => kind !== "unreachable") ?? errors.sort((a, b) => (a.message < b.message ? -1 : 1))[0]
    );
  }

  /** An answer has led to the wrong broker. One that is cut off from the controller would give it for ever. */
  askAnotherBroker(): void {
    const nowMs = performance.now();
    if (nowMs < this.changedBrokerAtMs + MIN_BROKER_CHANGE_MS) return;
    this.changedBrokerAtMs = nowMs;
    this.failedAtMs.set(this.lastAsked, nowMs);
  }

  async findCoordinator(kind: "group" | "transaction", key: string, needed: Acl): Promise<Address> {
    const answer = await this.askAny(
      findCoordinator({ coordinatorKey: key, coordinatorType: kind === "group" ? 0 : 1 }),
    );
    check(answer, kind === "group" ? `use the group "${key}"` : "run a transaction", needed);
    return { host: answer.coordinator.host, port: answer.coordinator.port };
  }

  /** A service that names no controller takes its requests at any broker. */
  async controller(): Promise<Address> {
    await this.describe([]);
    return this.brokers.get(this.controllerId) ?? ([...this.brokers.values()][0] as Address);
  }

  async describe(names?: readonly string[]): Promise<Map<string, TopicMetadata | LogError>> {
    const { brokers, controllerId, topics } = await this.askAny(metadataCall(names));
    if (brokers.size === 0) throw new LogError("unreachable", "Kafka is starting, and lists no brokers yet");
    this.brokers = brokers;
    this.controllerId = controllerId;
    return new Map(topics.map((topic) => [topic.name, this.remember(topic)]));
  }

  /** What is known of a topic, read again if that is older than `maxAgeMs`. Callers at one time share one request. */
  topic(name: string, maxAgeMs: number): Promise<TopicMetadata> {
    const cached = this.topics.get(name);
    if (cached !== undefined && performance.now() - cached.readAtMs < maxAgeMs) return Promise.resolve(cached.metadata);
    const refresh = this.refreshes.get(name) ?? this.refresh(name).finally(() => this.refreshes.delete(name));
    this.refreshes.set(name, refresh);
    return refresh;
  }

  /** A partition's leader as last heard, without asking. */
  knownLeader({ topic, partition }: PartitionId): Leader | undefined {
    const leader = this.topics.get(topic)?.metadata.leaders[partition];
    const address = leader && this.brokers.get(leader.brokerId);
    return leader && address && { address, epoch: leader.epoch };
  }

  /** With `fresh`, or when none is known, Kafka is asked. */
  async leader(id: PartitionId, fresh: boolean): Promise<Leader> {
    const known = this.knownLeader(id);
    if (known !== undefined && !fresh) return known;
    const { leaders } = await this.topic(id.topic, 0);
    if (id.partition >= leaders.length)
      throw new LogError("missing", `topic "${id.topic}" has no partition ${id.partition}`);
    const leader = this.knownLeader(id);
    // It is asked afresh after a failure, so the same answer again may be a stale one.
    if (
      leader === undefined ||
      (leader.epoch === known?.epoch && formatAddress(leader.address) === formatAddress(known.address))
    )
      this.askAnotherBroker();
    if (leader === undefined) throw new LogError("unreachable", `${partitionName(id)} has no leader`);
    return leader;
  }

  close(): void {
    this.closed = true;
    if (this.settings.sasl !== undefined) stopRenewing(this.settings.sasl);
    for (const channel of this.channels) channel.close();
  }

  private async refresh(name: string): Promise<TopicMetadata> {
    const topic = (await this.describe([name])).get(name) ?? missingTopic(name);
    if (topic instanceof LogError) throw topic;
    return topic;
  }

  private remember(topic: TopicMetadata): TopicMetadata | LogError {
    const { name, errorCode } = topic;
    if (errorCode === Code.UNKNOWN_TOPIC_OR_PARTITION) {
      this.topics.delete(name);
      return missingTopic(name);
    }
    if (errorCode !== Code.NONE) return new KafkaError(topic, `describe topic "${name}"`, topicAcl(name, "Describe"));
    const readAtMs = performance.now();
    const before = this.topics.get(name);
    let agreedAtMs = readAtMs;
    // Without an id, lower epochs may be those of a topic that has been made again.
    const isKnown = before !== undefined && topic.id !== NO_TOPIC_ID && before.metadata.id === topic.id;
    if (isKnown && readAtMs < before.agreedAtMs + MAX_AHEAD_MS) {
      // A broker that is cut off still names the old leader, whose log may lack what we have read.
      before.metadata.leaders.forEach((leader, partition) => {
        if (leader.epoch <= (topic.leaders[partition]?.epoch ?? -1)) return;
        topic.leaders[partition] = leader;
        agreedAtMs = before.agreedAtMs;
      });
    }
    if (agreedAtMs !== readAtMs) this.askAnotherBroker();
    if (this.topics.size >= MAX_CACHED_TOPICS) this.topics.clear();
    this.topics.set(name, { metadata: topic, readAtMs, agreedAtMs });
    return topic;
  }
}
