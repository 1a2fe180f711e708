import { decodeCheckpoint, isOfNewerFormat } from "../core/checkpoint/checkpoint.js";
import { encodeCopyKey } from "../core/checkpoint/copy-record.js";
import { decodeStateKey, decodeStateRecord, type RecordRef, type StateKey } from "../core/checkpoint/state-record.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { Bell } from "../log/clock.js";
import type { Commit } from "../log/log.js";
import { asLogError, LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import type { CopyIndex, SeenRecord, StateTopic } from "../queue/index.js";

const SWEEP_MS = 15_000;
/** An owner that runs stores a commit that has vanished again within a minute. */
const MIN_UNCOMMITTED_MS = 75_000;
/** A copy may be all that is left of its message, so an operator gets this long. */
const MIN_COPIES_UNCOMMITTED_MS = 3_600_000;
/** It removes no more of a partition's copies than this in one sweep. */
const MAX_COPIES = 100_000;

/** What the state topic has for one partition of one group. */
interface Found extends PartitionId {
  readonly records: [key: string, record: SeenRecord][];
  copies?: CopyIndex;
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
 * groups and topics that are gone. So it does with copies that a commit has passed, or that have none. Every server runs one, and they need not agree.
 *
 * A record is written only after its term was committed, and its commit is read only after it was seen. So if that
 * commit has another term or epoch, the record's writer has had its last word.
 */
export class StateSweeper {
  private readonly bell: Bell;
  /** For a record, or a partition's copies: since when its partition has had no commit, and the last sweep that found so. */
  private readonly absences = new WeakMap<object, { readonly sinceMs: number; readonly sweep: number }>();
  private sweeps = 0;
  /** As of the last sweep. */
  private readonly committedOffsets = new WeakMap<CopyIndex, number>();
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
    const { follower } = this.topic;
    this.sweeps++;
    await follower.sync();
    const groups = new Map<string, Map<string, Found>>();
    const foundFor = ({ group, topic, partition }: CopyIndex["owner"]): Found => {
      const partitions = groups.get(group) ?? new Map<string, Found>();
      const name = partitionName({ topic, partition });
      const found = partitions.get(name) ?? { topic, partition, records: [] };
      groups.set(group, partitions.set(name, found));
      return found;
    };
    for (const entry of follower.records) foundFor(entry[1].key).records.push(entry);
    for (const index of follower.allCopies) foundFor(index.owner).copies = index;
    const before = this.heads;
    this.heads = new Map();
    for (const [group, partitions] of groups) {
      const all = [...partitions.values()];
      const ids = all.map(({ topic, partition }) => ({ topic, partition }));
      const commits = await log.readCommits(group, ids).catch(asLogError);
      const topics = await log.describeTopics([...new Set(ids.map(({ topic }) => topic))]);
      for (const [index, { topic, records, copies }] of all.entries()) {
        const answer = commits instanceof LogError ? commits : commits[index];
        // A commit that was on its way can outlive its topic.
        const commit = [answer, topics.get(topic)].some(isMissing) ? undefined : answer;
        if (commit instanceof LogError || this.isStopped) continue;
        const isOrphan = records.length === 0 ? undefined : await this.judgeBy(commit, before);
        this.topic.remove(records.flatMap(([text, found]) => (isOrphan?.(found) ? [text] : [])));
        if (copies !== undefined) await this.sweepCopies(copies, commit);
      }
    }
  }

  /** A partition's owner removes the copies of what it finishes, so it is given one sweep's time for that. */
  private async sweepCopies(copies: CopyIndex, commit: Commit | undefined): Promise<void> {
    const passed = Math.min(this.committedOffsets.get(copies) ?? 0, commit?.offset ?? 0);
    const below = this.isUncommittedFor(MIN_COPIES_UNCOMMITTED_MS, copies, commit) ? Infinity : passed;
    this.committedOffsets.set(copies, commit?.offset ?? 0);
    const keys: string[] = [];
    for (let offset = copies.next(0); offset < below && keys.length < MAX_COPIES; offset = copies.next(offset + 1))
      keys.push(encodeCopyKey({ ...copies.owner, offset }));
    if (keys.length === 0) return;
    await this.topic.removeCopies(keys);
    const { logger } = this.surroundings;
    if (below === Infinity)
      logger.warn(
        { ...copies.owner, count: keys.length },
        "removed the copies of waiting messages, since their group has had no commit for an hour",
      );
  }

  /** Only sweeps that follow each other count, since a broker that has just started calls every topic missing. */
  private isUncommittedFor(leastMs: number, what: object, commit: Commit | undefined): boolean {
    const nowMs = this.surroundings.clock.nowMs();
    const before = this.absences.get(what);
    const sinceMs = before?.sweep === this.sweeps - 1 ? before.sinceMs : nowMs;
    if (commit === undefined) this.absences.set(what, { sinceMs, sweep: this.sweeps });
    return commit === undefined && nowMs >= sinceMs + leastMs;
  }

  /** Tells the orphans among the records of the partition that has this commit. */
  private async judgeBy(
    commit: Commit | undefined,
    known: ReadonlyMap<string, Head>,
  ): Promise<(found: SeenRecord) => boolean> {
    if (commit === undefined) return (found) => this.isUncommittedFor(MIN_UNCOMMITTED_MS, found, commit);
    const decoded = decodeCheckpoint(commit.metadata);
    if (decoded.kind === "unusable") return () => !isOfNewerFormat(commit.metadata);
    const { epoch, term, spilled } = decoded.checkpoint;
    const head = spilled === undefined ? NO_HEAD : await this.readHead(spilled.head, known);
    return (found) => {
      const { key, offset } = found;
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
