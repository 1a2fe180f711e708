import { decodeCheckpoint } from "../../core/checkpoint/checkpoint.js";
import type { PartitionId } from "../../core/partition-id.js";
import { type Commit, isSameTopic, NO_TOPIC_ID, type TopicIdentity } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import type { QueueContext } from "../queue-context.js";
import type { ControlGate } from "./control-gate.js";

/** A partition, and which topic of its name it belongs to. */
export interface SourcePartition extends PartitionId {
  readonly source: TopicIdentity;
}

export interface Position {
  readonly offset: number;
  readonly leaderEpoch: number | undefined;
}

/** Reads a queue's commits and remembers where each stood, because Kafka can drop them while the server runs. */
export class KnownCommits {
  private readonly topics = new Map<string, { source: TopicIdentity; positions: Map<number, Position> }>();

  constructor(
    private readonly context: QueueContext,
    readonly gate: ControlGate,
  ) {}

  /** Throws a LogError if the queue must wait for the control topic. */
  async read(partitions: readonly SourcePartition[]): Promise<(Commit | LogError | undefined)[]> {
    const { log, settings } = this.context;
    const commits = await log.readCommits(settings.group, partitions);
    const found = partitions.flatMap((id, index) => {
      const commit = commits[index];
      if (commit === undefined || commit instanceof LogError) return [];
      const decoded = decodeCheckpoint(commit.metadata);
      const checkpoint = decoded.kind === "checkpoint" ? decoded.checkpoint : undefined;
      if (checkpoint === undefined || [id.source.id, NO_TOPIC_ID].includes(checkpoint.topicId))
        this.note(id, { offset: commit.offset, leaderEpoch: checkpoint?.trailer?.leaderEpoch });
      return [commit];
    });
    await this.gate.check(found);
    return commits;
  }

  note(id: SourcePartition, position: Position): void {
    const positions = this.positionsOf(id) ?? new Map<number, Position>();
    this.topics.set(id.topic, { source: id.source, positions: positions.set(id.partition, position) });
  }

  /** An operator is moving the partition, perhaps on another replica. */
  rewind({ topic, partition }: PartitionId, offset: number): void {
    const positions = this.topics.get(topic)?.positions;
    const before = positions?.get(partition);
    if (before !== undefined && offset < before.offset) positions?.set(partition, { ...before, offset });
  }

  last(id: SourcePartition): Position | undefined {
    return this.positionsOf(id)?.get(id.partition);
  }

  /** For a topic that has been deleted. */
  forget(topic: string): void {
    this.topics.delete(topic);
  }

  private positionsOf({ topic, source }: SourcePartition): Map<number, Position> | undefined {
    const known = this.topics.get(topic);
    return known !== undefined && isSameTopic(known.source, source) ? known.positions : undefined;
  }
}
