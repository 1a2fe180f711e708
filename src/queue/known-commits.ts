import { decodeCheckpoint } from "../core/checkpoint.js";
import type { PartitionId } from "../core/partition-id.js";
import { type Commit, isSameTopic, NO_TOPIC_ID, type TopicIdentity } from "./log.js";
import { LogError } from "./log-error.js";
import type { QueueContext } from "./queue-context.js";

/** A partition, and which topic of its name it belongs to. */
export interface SourcePartition extends PartitionId {
  readonly source: TopicIdentity;
}

/**
 * Reads a queue's commits, and remembers two things from them.
 *
 * The first is each partition's last committed offset, because Kafka can drop a group's commits while the server
 * runs. The second is whether the control topic is in use: Kafka tells a user who may not see that topic nothing of
 * whether it exists, so only the commits can say that it may hold a pause.
 */
export class KnownCommits {
  /** Undefined until commits have been read while the control topic was hidden. */
  needsControl: boolean | undefined;
  private readonly topics = new Map<string, { source: TopicIdentity; offsets: Map<number, number> }>();

  constructor(private readonly context: QueueContext) {}

  /** Throws a LogError if the queue must wait for the control topic. */
  async read(partitions: readonly SourcePartition[]): Promise<(Commit | LogError | undefined)[]> {
    const { log, settings, control } = this.context;
    const commits = await log.readCommits(settings.group, partitions);
    let isMarked = false;
    let wasInUse = false;
    commits.forEach((commit, index) => {
      const id = partitions[index] as SourcePartition;
      if (commit === undefined || commit instanceof LogError) return;
      const decoded = decodeCheckpoint(commit.metadata);
      const checkpoint = decoded.kind === "checkpoint" ? decoded.checkpoint : undefined;
      // A release that writes no trailer starts only if it can see the control topic, so it may have used it.
      isMarked ||= /^sublet\d+:/.test(commit.metadata) && checkpoint?.trailer?.controlInUse !== false;
      wasInUse ||= checkpoint?.trailer?.controlInUse === true;
      if (checkpoint === undefined || [id.source.id, NO_TOPIC_ID].includes(checkpoint.topicId))
        this.note(id, commit.offset);
    });
    // A broker that had just started may have said that the topic does not exist.
    if (wasInUse && !control.wasFound && control.denial === undefined) await control.sync();
    if (control.denial === undefined) return commits;
    this.needsControl = isMarked || (this.needsControl ?? false);
    if (!isMarked) return commits;
    const why = "the queue waits, because its commits say that it may be paused or changed in the control topic";
    throw new LogError("denied", `${why}. ${control.denial.message}`, { acl: control.denial.acl });
  }

  note(id: SourcePartition, offset: number): void {
    const known = this.of(id) ?? { source: id.source, offsets: new Map<number, number>() };
    known.source = id.source;
    known.offsets.set(id.partition, offset);
    this.topics.set(id.topic, known);
  }

  lastOffset(id: SourcePartition): number | undefined {
    return this.of(id)?.offsets.get(id.partition);
  }

  /** Whether any partition of its topic has been seen with a commit. */
  knowsTopicOf(id: SourcePartition): boolean {
    return this.of(id) !== undefined;
  }

  /** For a topic that has been deleted. */
  forget(topic: string): void {
    this.topics.delete(topic);
  }

  private of({ topic, source }: SourcePartition): ReturnType<typeof this.topics.get> {
    const known = this.topics.get(topic);
    return known !== undefined && isSameTopic(known.source, source) ? known : undefined;
  }
}
