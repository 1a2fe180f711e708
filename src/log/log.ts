import type { Batch, Content } from "../core/message.js";
import type { PartitionId } from "../core/partition-id.js";
import type { Stretch } from "../core/records/stretch.js";
import type { LogError } from "./log-error.js";
import type { Throttles } from "./throttles.js";

/** The id of every topic on a cluster that has no topic ids. */
export const NO_TOPIC_ID = "AAAAAAAAAAAAAAAAAAAAAA";

/** Tells a topic from another of the same name. */
export interface TopicIdentity {
  /** Base64url. It changes when the topic is deleted and made again, unless it is `NO_TOPIC_ID`. */
  readonly id: string;
  readonly clusterId: string;
}

/** As far as can be told. A topic that gains an id in an upgrade stays the same topic. */
export function isSameTopic(a: TopicIdentity, b: TopicIdentity): boolean {
  return a.id === NO_TOPIC_ID || b.id === NO_TOPIC_ID ? a.clusterId === b.clusterId : a.id === b.id;
}

export interface Topic extends TopicIdentity {
  readonly partitionCount: number;
  /** Of the partition with the fewest replicas. */
  readonly replicationFactor: number;
  readonly internal: boolean;
}

export interface Watermarks {
  readonly startOffset: number;
  /** The first offset of the oldest open transaction, or else the end. */
  readonly stableOffset: number;
  readonly endOffset: number;
}

export interface ReadRequest extends PartitionId {
  readonly offset: number;
  /** Advice: at least one batch is given, however large. */
  readonly maxBytes: number;
  /** With this, the read waits until there is a batch or the watermarks differ. Without, it answers at once. */
  readonly seen?: Watermarks | undefined;
  /** From the caller's earlier reads. If the partition has had an election since, the read fails with `NewLeader`. */
  readonly leaderEpoch?: number | undefined;
}

/** Some messages of one of the log's batches: few enough that decoding them hardly moves the budget. */
export interface Piece extends Batch {
  /** Set when more of the same batch follows: the memory that is held for it beyond the read's `bytes`. */
  readonly restBytes?: number | undefined;
}

/** A piece whose messages have not been decoded. */
export interface StretchPiece extends Omit<Piece, "messages"> {
  readonly stretch: Stretch;
}

export interface ReadResult {
  readonly marks: Watermarks;
  /** Goes up at each election. Undefined where the log has none. */
  readonly leaderEpoch?: number | undefined;
  /** Committed messages only. Each piece is decoded as it is asked for, which may throw a "corrupt" LogError. */
  readonly pieces: Iterable<Piece>;
  /** The same messages, for a caller that can use stretches. Absent if the log has no encoded records. */
  readonly withStretches?: Iterable<Piece | StretchPiece> | undefined;
  /** The memory that `pieces` keeps alive. */
  readonly bytes: number;
  /** Lets that memory be used again. It need not be called, and after it no more pieces may be asked for. */
  readonly release?: (() => void) | undefined;
}

export interface Reader {
  /**
   * Below the stable end it gives at least one batch, or fails. It never settles once `signal` has aborted or the
   * reader has closed.
   */
  read(request: ReadRequest, signal: AbortSignal): Promise<ReadResult>;
  close(): void;
}

export interface Commit {
  readonly offset: number;
  readonly metadata: string;
}

/** Who a server is to the others in its groups. */
export interface Identity {
  /** Random, and new at each start. */
  readonly replicaId: string;
  /** HOST:PORT, as the others reach it. */
  readonly address: string;
  readonly weight: number;
}

export interface Member extends Identity {
  /** In order. */
  readonly partitions: readonly PartitionId[];
  /** It wants no partitions, as when it is stopping. */
  readonly leaving: boolean;
}

/** Every member's partitions in one generation of the group. */
export interface Assignment {
  readonly generation: number;
  readonly members: readonly Member[];
  /** False while a partition is between owners. */
  readonly complete: boolean;
  /** The newest format of checkpoint that every member can read. */
  readonly checkpointFormat: number;
}

export function partitionsOfMember({ members }: Assignment, { replicaId }: Identity): readonly PartitionId[] {
  return members.find((member) => member.replicaId === replicaId)?.partitions ?? [];
}

export interface GroupListener {
  /**
   * The promise resolves once the partitions that are no longer this member's have been committed
   * and let go. No other member gets them before that.
   */
  assigned(assignment: Assignment): Promise<void>;
  /** Membership broke, so others may have had any partition since. Nothing may be committed until `assigned`. */
  lost(): void;
  /** `isLive` has become true, or `problem` has changed. */
  changed(): void;
  /** Something that operators should know, and that holds nothing up. */
  warn?(text: string): void;
}

export interface Group {
  /** False from before the moment at which the coordinator could give this member's partitions away. */
  readonly isLive: boolean;
  readonly problem: LogError | undefined;
  /** Sets the partitions that this member can serve. The first call joins. */
  subscribe(partitions: readonly PartitionId[]): void;
  /** Sent once, in the current generation. One result for each commit, undefined for success. */
  commit(commits: readonly (PartitionId & Commit)[]): Promise<(LogError | undefined)[]>;
  leave(): Promise<void>;
}

export interface Draft extends Content {
  /** Default: by the key as in the Java client, or each in turn. */
  readonly partition?: number | undefined;
  readonly timestampMs: number;
}

export type Compression = "none" | "gzip" | "snappy" | "lz4";

/** Writes of one kind never wait behind those of another: users' messages, dead letters and redrives, operators' changes, spilled state. */
export type WriteLine = "publish" | "copies" | "control" | "state";

export interface AppendOptions {
  /** Default: "publish". */
  readonly line?: WriteLine;
  /** All or none. Any failure then rejects the call. */
  readonly atomic: boolean;
  readonly compression: Compression;
}

export interface Appended {
  readonly partition: number;
  readonly offset: number | LogError;
}

export interface TopicSpec {
  readonly name: string;
  /** Default: the cluster's. */
  readonly partitionCount?: number | undefined;
  /** Default: the cluster's. */
  readonly replicationFactor?: number | undefined;
  readonly settings: TopicSettings;
  /** Only asks whether it would be made. */
  readonly checkOnly?: boolean | undefined;
}

export type TopicSettings = Readonly<Record<string, string>>;

/** "latest" is the end of the log; "stable" stops short of open transactions; a number is a time. */
export type OffsetQuery = "earliest" | "latest" | "stable" | number;

/** What a queue needs of Kafka. Every call but a read ends in bounded time, and fails only with a LogError. */
export interface Log {
  readonly throttles: Throttles;
  /** The named topics, or all of them. It never creates one. */
  describeTopics(names?: readonly string[]): Promise<Map<string, Topic | LogError>>;
  /** For a time, the first offset at or after it, or the stable end when there is none. Never rejects. */
  findOffsets(partitions: readonly PartitionId[], query: OffsetQuery): Promise<(number | LogError)[]>;
  /** Undefined for a partition that certainly has no commit. */
  readCommits(group: string, partitions: readonly PartitionId[]): Promise<(Commit | LogError | undefined)[]>;
  /** Those on any topic that may be seen, as far as the log can list them. */
  listCommits(group: string): Promise<Commit[]>;
  /** `maxResponseBytes` bounds what is in transit from one broker. */
  openReader(maxResponseBytes: () => number): Reader;
  openGroup(name: string, identity: Identity, listener: GroupListener): Group;
  /** Resolves once all in-sync replicas have confirmed. One result for each draft: if it may be stored, `inDoubt`. */
  append(topic: string, drafts: readonly Draft[], options: AppendOptions): Promise<Appended[]>;
  /** Writes to several topics in one transaction, on the line "copies": all of it, or none. */
  appendTogether(writes: ReadonlyMap<string, readonly Draft[]>, compression: Compression): Promise<void>;
  /** Succeeds if the topic is already there. Fails as "invalid" if other settings might be allowed. */
  createTopic(spec: TopicSpec): Promise<void>;
  /** Those of `keys` that each topic has. */
  readSettings(topics: readonly string[], keys: readonly string[]): Promise<Map<string, TopicSettings | LogError>>;
  changeSettings(topic: string, settings: TopicSettings): Promise<void>;
  /** Ends every connection at once. */
  close(): void;
}
