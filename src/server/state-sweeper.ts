import { decodeCheckpoint, isOfNewerFormat } from "../core/checkpoint/checkpoint.js";
import { decodeStateKey, decodeStateRecord, type RecordRef, type StateKey } from "../core/checkpoint/state-record.js";
import { partitionName } from "../core/partition-id.js";
import { Bell } from "../log/clock.js";
import type { Commit } from "../log/log.js";
import { asLogError, LogError } from "../log/log-error.js";
import { scan } from "../log/scan.js";
import type { Surroundings } from "../log/surroundings.js";
import { keyOf, type StateTopic } from "../queue/index.js";

const SWEEP_MS = 15_000;
/** An owner that runs stores a commit that has vanished again within a minute. */
const MIN_UNCOMMITTED_MS = 75_000;
/** It looks at no more records than this at a time. */
const MAX_RECORDS = 200_000;

interface Found {
  readonly key: StateKey;
  readonly offset: number;
  /** Since when its partition has had no commit. */
  uncommittedSinceMs?: number | undefined;
}

/** What a commit's newest record says. */
interface Head {
  readonly key: StateKey | undefined;
  /** Its own, and those that it names. */
  readonly offsets: ReadonlySet<number>;
}

const NO_HEAD: Head = { key: undefined, offsets: new Set() };

/**
 * Removes the state records that no commit names or ever will: those of a server that crashed or was deposed, and of
 * groups and topics that are gone. Every server runs one, and they need not agree.
 *
 * A record is written only after its term was committed, and its commit is read only after it was seen. So if that
 * commit has another term or epoch, the record's writer has had its last word.
 */
export class StateSweeper {
  private readonly records = new Map<string, Found>();
  private readonly bell: Bell;
  private topicId = "";
  private position = 0;
  /** By checksum and offset. */
  private heads = new Map<string, Head>();
  private isStopped = false;

  constructor(
    private readonly topic: StateTopic,
    private readonly surroundings: Surroundings,
  ) {
    this.bell = new Bell(surroundings.clock);
  }

  async run(): Promise<void> {
    const { logger } = this.surroundings;
    for (await this.bell.wait(SWEEP_MS); !this.isStopped; await this.bell.wait(SWEEP_MS)) {
      await this.sweep().catch((error: unknown) => {
        if (error instanceof LogError) logger.debug(`topic "${this.topic.name}" is not swept: ${error.message}`);
        else logger.error({ err: error }, `the sweep of topic "${this.topic.name}" failed through a fault in Sublet`);
      });
    }
  }

  stop(): void {
    this.isStopped = true;
    this.bell.ring();
  }

  private async sweep(): Promise<void> {
    const { log } = this.surroundings;
    await this.catchUp();
    const groups = new Map<string, Map<string, [string, Found][]>>();
    for (const [text, found] of this.records) {
      const partitions = groups.get(found.key.group) ?? new Map<string, [string, Found][]>();
      groups.set(found.key.group, partitions);
      if (partitions.get(partitionName(found.key))?.push([text, found]) === undefined)
        partitions.set(partitionName(found.key), [[text, found]]);
    }
    const before = this.heads;
    this.heads = new Map();
    for (const [group, partitions] of groups) {
      const lists = [...partitions.values()];
      const ids = lists.map((list) => (list[0] as [string, Found])[1].key);
      const commits = await log.readCommits(group, ids).catch(asLogError);
      const topics = await log.describeTopics([...new Set(ids.map(({ topic }) => topic))]);
      for (const [index, list] of lists.entries()) {
        const answer = commits instanceof LogError ? commits : commits[index];
        // A commit that was on its way can outlive its topic.
        const commit = [answer, topics.get((ids[index] as StateKey).topic)].some(isMissing) ? undefined : answer;
        if (commit instanceof LogError || this.isStopped) continue;
        const isOrphan = await this.judgeBy(commit, before);
        this.topic.remove(list.flatMap(([text, found]) => (isOrphan(found) ? [text] : [])));
      }
    }
  }

  private async catchUp(): Promise<void> {
    const { log } = this.surroundings;
    const id = { topic: this.topic.name, partition: 0 };
    const topic = (await log.describeTopics([id.topic])).get(id.topic);
    if (topic === undefined || topic instanceof LogError) throw topic ?? new LogError("missing", "it does not exist");
    const [[start], [end]] = await Promise.all([log.findOffsets([id], "earliest"), log.findOffsets([id], "stable")]);
    if (typeof start !== "number" || typeof end !== "number") throw typeof start === "number" ? end : start;
    if (topic.id !== this.topicId || this.position < start || this.position > end) {
      this.records.clear();
      this.heads.clear();
      this.topicId = topic.id;
      this.position = start;
    }
    if (this.position === end) return;
    for await (const { messages, nextOffset } of scan(this.surroundings, { ...id, offset: this.position })) {
      for (const message of messages) {
        const text = keyOf(message);
        const key = message.value === null ? undefined : decodeStateKey(text);
        if (key === undefined) this.records.delete(text);
        else this.records.set(text, { key, offset: message.offset });
      }
      this.position = nextOffset;
      if (nextOffset >= end || this.isStopped || this.records.size >= MAX_RECORDS) break;
    }
  }

  /** Tells the orphans among the records of the partition that has this commit. */
  private async judgeBy(
    commit: Commit | undefined,
    known: ReadonlyMap<string, Head>,
  ): Promise<(found: Found) => boolean> {
    const nowMs = this.surroundings.clock.nowMs();
    if (commit === undefined)
      return (found) => {
        found.uncommittedSinceMs ??= nowMs;
        return nowMs >= found.uncommittedSinceMs + MIN_UNCOMMITTED_MS;
      };
    const decoded = decodeCheckpoint(commit.metadata);
    if (decoded.kind === "unusable") return () => !isOfNewerFormat(commit.metadata);
    const { epoch, term, spilled } = decoded.checkpoint;
    const head = spilled === undefined ? NO_HEAD : await this.readHead(spilled.head, known);
    return (found) => {
      const { key, offset } = found;
      found.uncommittedSinceMs = undefined;
      if (head === undefined || head.offsets.has(offset)) return false;
      const isPassed = key.term === head.key?.term && key.serial < head.key.serial;
      return key.epoch !== epoch || key.term < term || isPassed;
    };
  }

  /** Undefined if that cannot be told. */
  private async readHead(head: RecordRef, known: ReadonlyMap<string, Head>): Promise<Head | undefined> {
    const name = `${head.checksum} ${head.offset}`;
    let found = known.get(name);
    try {
      if (found === undefined) {
        const { key, value } = await this.topic.find(head);
        const offsets = [head, ...decodeStateRecord(value).earlier].map(({ offset }) => offset);
        found = { key: decodeStateKey(key), offsets: new Set(offsets) };
      }
    } catch (error) {
      if (error instanceof LogError || error instanceof RangeError) return undefined;
      throw error;
    }
    this.heads.set(name, found);
    return found;
  }
}

function isMissing(answer: unknown): boolean {
  return answer instanceof LogError && answer.kind === "missing";
}
