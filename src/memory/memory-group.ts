import { MAX_CHECKPOINT_CHARS, NEWEST_CHECKPOINT_FORMAT } from "../core/checkpoint/checkpoint.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { assignGroup } from "../log/assign-group.js";
import {
  type Assignment,
  type Commit,
  type Group,
  type GroupListener,
  type Identity,
  partitionsOfMember,
} from "../log/log.js";
import { LogError } from "../log/log-error.js";

/** One consumer group of the in-memory log: its commits, and its rounds of assignment. */
export class MemoryCoordinator {
  readonly commits = new Map<string, Commit>();
  readonly members = new Set<MemoryMember>();
  maxMetadataChars = MAX_CHECKPOINT_CHARS;
  /** The newest that its members say they read. */
  checkpointFormat = NEWEST_CHECKPOINT_FORMAT;
  private joined = 0;
  private generation = 0;
  private rebalancing = false;
  private stale = false;

  nextMemberId(): string {
    return `member-${++this.joined}`;
  }

  async rebalance(): Promise<void> {
    this.stale = true;
    if (this.rebalancing) return;
    this.rebalancing = true;
    while (this.stale) {
      this.stale = false;
      const members = [...this.members];
      const assignment = assignGroup(
        ++this.generation,
        members.map(({ identity, memberId, wanted, owned }) => ({
          ...identity,
          memberId,
          wanted,
          owned,
          checkpointFormat: this.checkpointFormat,
        })),
      );
      await Promise.all(members.map((member) => member.receive(assignment)));
    }
    this.rebalancing = false;
  }
}

export class MemoryMember implements Group {
  readonly problem = undefined;
  isLive = false;
  memberId = "";
  wanted: readonly PartitionId[] = [];
  owned: readonly PartitionId[] = [];
  private evicted: (() => void) | undefined;

  constructor(
    private readonly coordinator: MemoryCoordinator,
    readonly identity: Identity,
    private readonly listener: GroupListener,
  ) {}

  subscribe(partitions: readonly PartitionId[]): void {
    this.wanted = partitions;
    if (!this.coordinator.members.has(this)) {
      // As in Kafka, a member whose session has ended learns of that when it asks to join again.
      if (this.memberId !== "") this.listener.lost();
      this.memberId = this.coordinator.nextMemberId();
    }
    this.coordinator.members.add(this);
    void this.coordinator.rebalance();
  }

  async receive(assignment: Assignment): Promise<void> {
    const partitions = partitionsOfMember(assignment, this.identity);
    const kept = new Set(partitions.map(partitionName));
    const gaveUp = this.owned.some((id) => !kept.has(partitionName(id)));
    this.owned = partitions;
    this.isLive = true;
    await new Promise<void>((resolve) => {
      this.evicted = resolve;
      void this.listener.assigned(assignment).then(resolve);
      this.listener.changed();
    });
    if (gaveUp) void this.coordinator.rebalance();
  }

  async commit(commits: readonly (PartitionId & Commit)[]): Promise<(LogError | undefined)[]> {
    return commits.map(({ topic, partition, offset, metadata }) => {
      if (!this.isLive) return new LogError("fenced", "this server is not a member of the group");
      if (metadata.length > this.coordinator.maxMetadataChars)
        return new LogError("too-large", "the commit's metadata is too long");
      this.coordinator.commits.set(partitionName({ topic, partition }), { offset, metadata });
      return undefined;
    });
  }

  async leave(): Promise<void> {
    this.isLive = false;
    this.owned = [];
    this.evicted?.();
    if (this.coordinator.members.delete(this)) void this.coordinator.rebalance();
  }

  /** Ends the membership as an expired session does. `subscribe` joins again. */
  expire(): void {
    this.listener.lost();
    void this.leave();
  }
}
