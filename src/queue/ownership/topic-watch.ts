import { partitionsOf } from "../../core/partition-id.js";
import { backoffMs } from "../../core/policy.js";
import { Bell, sleep } from "../../log/clock.js";
import { isSameTopic, NO_TOPIC_ID, type Topic } from "../../log/log.js";
import { asLogError, LogError, needingRead } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import type { QueueContext } from "../queue-context.js";
import type { KnownCommits, SourcePartition } from "./known-commits.js";

const REFRESH_MS = 5000;
/** The shortest time between two looks, however often one is asked for. */
const MIN_REFRESH_MS = 100;
const MAX_DEPARTED_TOPICS = 1000;
/** A topic that is missing for this long has been deleted, and is not just unknown to a broker that is starting. */
export const MAX_MISSING_MS = 30_000;

export interface WatchedTopic extends Topic {
  /** How many of its partitions the queue may have read before: when it last ran, or on another cluster. */
  readonly earlierPartitions: number;
  /**
   * `startFrom` applies to the partitions below this number: those that existed, with no commit in
   * the whole topic, when the queue started. Any other without a commit is read from its start.
   */
  readonly untouchedPartitions: number;
  /**
   * With `startFrom: latest`, where those partitions ended then. If one is taken much later with no commit, that
   * may be because its commit has vanished, and its end by then would skip what has come since.
   */
  readonly endsAtStart: Map<number, number>;
}

/** Follows which topics and partitions a queue reads. */
export class TopicWatch {
  private known = new Map<string, WatchedTopic>();
  /** Topics that may have existed when the queue started, since Kafka has not said yet. Undefined stands for all. */
  private undecided: ReadonlySet<string> | undefined;
  /** Topics that seemed to be gone. One that comes back with the same id never was. */
  private readonly departed = new Map<string, WatchedTopic>();
  private missingSinceMs = new Map<string, number>();
  private stopped = false;
  private readonly bell: Bell;

  constructor(
    private readonly context: QueueContext,
    private readonly commits: KnownCommits,
    /** Topics that a pattern never matches. */
    private readonly isReserved: (topic: string) => boolean,
    private readonly onChange: () => void,
  ) {
    this.bell = new Bell(context.clock);
  }

  get topics(): ReadonlyMap<string, WatchedTopic> {
    return this.known;
  }

  get partitions(): SourcePartition[] {
    const { partitions: chosen, redriveTopic } = this.context.settings;
    return allPartitionsOf(this.known).filter(
      ({ topic, partition }) => topic === redriveTopic || (chosen?.includes(partition) ?? true),
    );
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
      await sleep(clock, MIN_REFRESH_MS);
      await this.bell.wait(failures === 0 ? REFRESH_MS : backoffMs(KAFKA_BACKOFF, failures, random));
    }
  }

  private async look(): Promise<LogError | undefined> {
    const { source, redriveTopic } = this.context.settings;
    const next = new Map<string, WatchedTopic>();
    const fresh = new Map<string, Topic>();
    const errors = new Map<string, LogError>();
    const found = await this.describe();
    const deleted = await this.findDeleted(found);
    for (const [name, topic] of found) {
      const before = this.known.get(name) ?? (topic instanceof LogError ? undefined : this.departed.get(name));
      if (topic instanceof LogError) {
        if (!this.isWithdrawn(topic)) errors.set(name, topic);
        else if (deleted.has(name) && topic.acl !== undefined)
          this.context.logger.warn(`a topic has left the pattern: ${topic.message}`);
        if (!deleted.has(name) && before !== undefined) next.set(name, before);
        else if (before !== undefined) this.depart(name, before);
      } else if (before !== undefined && isSameTopic(before, topic)) {
        // A broker that lags behind may not know of the newest partitions yet, or of the topic's id. With no id, a
        // topic that has fewer may have been made again.
        const partitionCount = Math.max(before.id === NO_TOPIC_ID ? 0 : before.partitionCount, topic.partitionCount);
        next.set(name, { ...before, partitionCount, id: before.id === NO_TOPIC_ID ? topic.id : before.id });
      } else if (source.kind === "topics" || !topic.internal) fresh.set(name, topic);
    }
    for (const [name, topic] of await this.admit(fresh)) {
      if (topic instanceof LogError) errors.set(name, topic);
      else next.set(name, topic);
    }
    await this.pinEnds(next);
    for (const name of next.keys()) this.departed.delete(name);
    const before = this.known;
    this.known = new Map([...next].sort(([a], [b]) => (a < b ? -1 : 1)));
    this.undecided = new Set(
      [...errors].flatMap(([name, { kind }]) => (kind !== "missing" && this.isUndecided(name) ? [name] : [])),
    );
    if (JSON.stringify([...before]) !== JSON.stringify([...this.known]) && !this.stopped) this.onChange();
    errors.delete(redriveTopic);
    const [first] = errors;
    if (first === undefined) return this.findAbsence();
    return needingRead(first[1], first[0]);
  }

  private async describe(): Promise<[string, Topic | LogError][]> {
    const { log, settings } = this.context;
    const { source, redriveTopic } = settings;
    if (source.kind === "topics") return [...(await log.describeTopics([...source.topics, redriveTopic]))];
    const all = await log.describeTopics();
    // The list leaves out a topic that is denied, just as one that is deleted.
    const unlisted = [...this.known.keys()].filter((name) => !all.has(name));
    for (const [name, topic] of unlisted.length === 0 ? [] : await log.describeTopics(unlisted)) all.set(name, topic);
    return [...all].filter(([name]) => name === redriveTopic || (source.pattern.test(name) && !this.isReserved(name)));
  }

  private depart(name: string, topic: WatchedTopic): void {
    if (topic.id === NO_TOPIC_ID) this.commits.forget(name);
    else this.departed.set(name, topic);
    const [oldest] = this.departed.keys();
    if (oldest === undefined || this.departed.size <= MAX_DEPARTED_TOPICS) return;
    this.departed.delete(oldest);
    this.commits.forget(oldest);
  }

  /** A pattern's topics may go, and one whose ACL went first is denied for ever after. */
  private isWithdrawn({ kind, acl }: LogError): boolean {
    return this.context.settings.source.kind === "pattern" && (kind === "missing" || acl !== undefined);
  }

  /**
   * A broker that has just started says for a moment that no topic exists. Kafka deletes a topic's commits with it,
   * so a topic is believed to be gone once those are.
   */
  private async findDeleted(found: readonly [string, Topic | LogError][]): Promise<Set<string>> {
    const nowMs = this.context.clock.nowMs();
    const missing = found.flatMap(([name, topic]) =>
      topic instanceof LogError && (topic.kind === "missing" || this.isWithdrawn(topic)) && this.known.has(name)
        ? [name]
        : [],
    );
    this.missingSinceMs = new Map(missing.map((name) => [name, this.missingSinceMs.get(name) ?? nowMs]));
    if (missing.length === 0) return new Set();
    const doubted = allPartitionsOf(this.known).filter(
      ({ topic }) => nowMs < (this.missingSinceMs.get(topic) ?? -Infinity) + MAX_MISSING_MS,
    );
    const commits = doubted.length === 0 ? [] : await this.commits.read(doubted);
    const alive = new Set(doubted.flatMap(({ topic }, index) => (commits[index] === undefined ? [] : [topic])));
    return new Set(missing.filter((name) => !alive.has(name)));
  }

  /** Commits are read before joining the group, so that replicas that start together all get the same answer. */
  private async admit(fresh: ReadonlyMap<string, Topic>): Promise<Map<string, WatchedTopic | LogError>> {
    const partitions = allPartitionsOf(fresh);
    const commits = partitions.length === 0 ? [] : await this.commits.read(partitions);
    const admitted = new Map<string, WatchedTopic | LogError>();
    for (const [name, topic] of fresh) {
      const earlierPartitions = this.isUndecided(name) || this.known.has(name) ? topic.partitionCount : 0;
      const isUntouched = this.isUndecided(name) && name !== this.context.settings.redriveTopic;
      const untouchedPartitions = isUntouched ? topic.partitionCount : 0;
      admitted.set(name, { ...topic, earlierPartitions, untouchedPartitions, endsAtStart: new Map() });
    }
    partitions.forEach(({ topic: name }, index) => {
      const [commit, topic] = [commits[index], admitted.get(name)];
      if (commit === undefined || topic === undefined || topic instanceof LogError) return;
      admitted.set(name, commit instanceof LogError ? commit : { ...topic, untouchedPartitions: 0 });
    });
    return admitted;
  }

  /** Fills in `endsAtStart`. A partition that cannot answer is asked again at the next look. */
  private async pinEnds(topics: ReadonlyMap<string, WatchedTopic>): Promise<void> {
    const { log, settings } = this.context;
    if (settings.startFrom !== "latest") return;
    const open = [...topics].flatMap(([name, { partitionCount, untouchedPartitions, endsAtStart }]) =>
      partitionsOf(name, Math.min(partitionCount, untouchedPartitions)).filter(
        ({ partition }) => !endsAtStart.has(partition),
      ),
    );
    const ends = open.length === 0 ? [] : await log.findOffsets(open, "stable");
    open.forEach(({ topic, partition }, index) => {
      const end = ends[index];
      if (typeof end === "number") topics.get(topic)?.endsAtStart.set(partition, end);
    });
  }

  private isUndecided(topic: string): boolean {
    return this.undecided?.has(topic) ?? true;
  }

  private findAbsence(): LogError | undefined {
    const { source, partitions = [] } = this.context.settings;
    if (source.kind === "pattern" && this.sourceTopics.length === 0) {
      const why = `no topic matches the pattern ${source.pattern.source}, among those that Kafka's ACLs let this user see`;
      return new LogError("missing", why);
    }
    for (const [name, { partitionCount }] of this.known) {
      const absent = partitions.find((partition) => partition >= partitionCount);
      if (absent !== undefined && name !== this.context.settings.redriveTopic)
        return new LogError("missing", `topic "${name}" has no partition ${absent}: it has ${partitionCount}`);
    }
    return undefined;
  }
}

function allPartitionsOf(topics: ReadonlyMap<string, Topic>): SourcePartition[] {
  return [...topics].flatMap(([name, source]) =>
    partitionsOf(name, source.partitionCount).map((id) => ({ ...id, source })),
  );
}
