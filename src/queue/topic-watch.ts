import { type PartitionId, partitionsOf } from "../core/partition-id.js";
import { backoffMs } from "../core/policy.js";
import { Bell } from "./clock.js";
import { asLogError, LogError, type Topic } from "./log.js";
import type { QueueContext } from "./queue-context.js";
import { KAFKA_BACKOFF } from "./surroundings.js";

const REFRESH_MS = 5000;
/** The shortest time between two looks, however often one is asked for. */
const MIN_REFRESH_MS = 100;

export interface WatchedTopic extends Topic {
  /**
   * `startFrom` applies to the partitions below this number: those that existed, with no commit in
   * the whole topic, when the queue started. Any other without a commit is read from its start.
   */
  readonly untouchedPartitions: number;
}

/** Follows which topics and partitions a queue reads. */
export class TopicWatch {
  private known = new Map<string, WatchedTopic>();
  private hasLooked = false;
  private stopped = false;
  private readonly bell: Bell;

  constructor(
    private readonly context: QueueContext,
    /** Topics that a pattern never matches. */
    private readonly isReserved: (topic: string) => boolean,
    private readonly onChange: () => void,
  ) {
    this.bell = new Bell(context.clock);
  }

  get topics(): ReadonlyMap<string, WatchedTopic> {
    return this.known;
  }

  get partitions(): PartitionId[] {
    const { partitions: chosen, redriveTopic } = this.context.settings;
    return [...this.known]
      .flatMap(([name, topic]) => partitionsOf(name, topic.partitionCount))
      .filter(({ topic, partition }) => topic === redriveTopic || (chosen?.includes(partition) ?? true));
  }

  /** The topics that the queue's settings name or match. */
  get sourceTopics(): string[] {
    return [...this.known.keys()].filter((name) => name !== this.context.settings.redriveTopic);
  }

  /** Looks again soon, because something suggests a change. */
  hurry(): void {
    this.bell.ring();
  }

  stop(): void {
    this.stopped = true;
    this.bell.ring();
  }

  async run(): Promise<void> {
    const { problems, random, clock } = this.context;
    for (let failures = 0; !this.stopped; ) {
      const problem = await this.look().catch(asLogError);
      if (this.stopped) return;
      problems.set("topics", problem);
      failures = problem === undefined ? 0 : failures + 1;
      await new Promise<void>((resolve) => clock.after(MIN_REFRESH_MS, resolve));
      await this.bell.wait(failures === 0 ? REFRESH_MS : backoffMs(KAFKA_BACKOFF, failures, random));
    }
  }

  private async look(): Promise<LogError | undefined> {
    const { source, redriveTopic } = this.context.settings;
    const found = await this.context.log.describeTopics(
      source.kind === "topics" ? [...source.topics, redriveTopic] : undefined,
    );
    const next = new Map<string, WatchedTopic>();
    let problem: LogError | undefined;
    for (const [name, topic] of [...found].sort(([a], [b]) => (a < b ? -1 : 1))) {
      if (name !== redriveTopic && source.kind === "pattern" && (!source.pattern.test(name) || this.isReserved(name)))
        continue;
      const before = this.known.get(name);
      if (topic instanceof LogError) {
        if (!this.hasLooked && topic.kind === "unreachable") throw topic;
        if (name !== redriveTopic) problem ??= topic;
        if (before !== undefined && topic.kind !== "missing") next.set(name, before);
      } else if (before?.id === topic.id) {
        // A broker that lags behind may not know of the newest partitions yet.
        next.set(name, { ...before, partitionCount: Math.max(before.partitionCount, topic.partitionCount) });
      } else if (source.kind === "topics" || !topic.internal) {
        next.set(name, { ...topic, untouchedPartitions: await this.countUntouched(name, topic) });
      }
    }
    const changed = JSON.stringify([...next]) !== JSON.stringify([...this.known]);
    this.known = next;
    this.hasLooked = true;
    if (changed && !this.stopped) this.onChange();
    return problem ?? this.findAbsence();
  }

  /** Asked before joining the group, so that replicas that start together all get the same answer. */
  private async countUntouched(name: string, topic: Topic): Promise<number> {
    const { log, settings } = this.context;
    if (this.hasLooked || name === settings.redriveTopic || settings.startFrom === "earliest") return 0;
    const commits = await log.readCommits(settings.group, partitionsOf(name, topic.partitionCount));
    return commits.some((commit) => commit !== undefined) ? 0 : topic.partitionCount;
  }

  private findAbsence(): LogError | undefined {
    const { source, partitions = [] } = this.context.settings;
    if (source.kind === "pattern" && this.sourceTopics.length === 0) {
      return new LogError("missing", `no topic matches the pattern ${source.pattern.source}`);
    }
    for (const [name, { partitionCount }] of this.known) {
      const absent = partitions.find((partition) => partition >= partitionCount);
      if (absent !== undefined && name !== this.context.settings.redriveTopic)
        return new LogError("missing", `topic "${name}" has no partition ${absent}: it has ${partitionCount}`);
    }
    return undefined;
  }
}
