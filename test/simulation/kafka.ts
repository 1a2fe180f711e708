import { Batches } from "./batches.js";
import { START_WALL_MS } from "./fake-time.js";
import { checkUncopied } from "./judge/schedule-checks.js";
import type { Stage } from "./stage.js";
import { StateStore } from "./state-store.js";
import { CONTROL_TOPIC, type Draft, MemoryLog, STATE_TOPIC } from "./sublet.js";

/** What a worker does with one delivery. "hang" extends its lease for as long as jobs misbehave, and "drop" lets it expire. */
export type Step = "ack" | "hang" | "drop" | "retry" | "release" | "reject" | { readonly delayMs: number };

export interface Job {
  /** Of its value. Null for a tombstone. */
  readonly bytes?: number | null;
  readonly key?: string | null;
  /** One for each delivery. The last is repeated. */
  readonly steps?: readonly Step[];
  /** What `FILTER` makes of it, if it does not match. */
  readonly mark?: "unwanted" | "broken";
  /** For the header that schedules it: how long after it is produced, or else the header's very text. */
  readonly dueInMs?: number | string;
  /** How far its timestamp is from the true time. The judge does not allow for this. */
  readonly skewMs?: number;
}

export const FILTER = '!("unwanted" in headers) && (!("broken" in headers) || headers["absent"] == "")';

const MAX_VALUE_BYTES = 4 * 1024 * 1024;
const RETENTION_CHECK_MS = 500;
const VALUE_STARTS = 65_536;
/** Values are views of this, each from another place, so that large ones cost nothing to make. */
const NOISE = Buffer.alloc(MAX_VALUE_BYTES + VALUE_STARTS);
for (let at = 0; at < NOISE.length; at += 4) NOISE.writeInt32LE(Math.imul(at + 1, 0x9e3779b1), at);

/** The cluster that all servers share, what is wrong with it now, and what producers and Kafka itself do to its topics. */
export class Kafka {
  readonly log = new MemoryLog();
  readonly batches = new Batches();
  readonly state: StateStore;
  /** Topics that ACLs keep the servers from. */
  readonly denied = new Set<string>();
  /** Requests and answers get lost, commits are slow, and reads are short. */
  isFlaky = false;
  /** While flaky, a broker that has just started may call a topic missing once a queue has committed. */
  forgets: "nothing" | "sources" | "sources and control" = "nothing";
  readonly forgettable = new Set<string>();
  downUntilMs = 0;
  deadLetters: "taken" | "slow" | "refused" = "taken";
  private produced = 0;

  constructor(private readonly stage: Stage) {
    this.state = new StateStore(stage);
  }

  createTopic(name: string, partitionCount: number) {
    return this.log.createTopic({ name, partitionCount, settings: { "max.message.bytes": `${2 * MAX_VALUE_BYTES}` } });
  }

  committedOn(topic: string) {
    if (this.forgets !== "nothing") this.forgettable.add(topic).add(STATE_TOPIC);
    if (this.forgets === "sources and control") this.forgettable.add(CONTROL_TOPIC);
  }

  /** Writes one batch. */
  produce(topic: string, partition: number, jobs: readonly Job[]) {
    const log = this.log.partition({ topic, partition });
    const record = this.stage.judge.queue(topic).partition(topic, partition);
    const offsets = jobs.map((job) => {
      const draft = this.draft(job);
      const offset = log.append(draft);
      record.produced(offset, draft, job);
      return offset;
    });
    this.batches.written(log, offsets);
    this.stage.judge.trace?.(`produced ${offsets.map((offset) => record.find(offset)?.describe()).join(", ")}`);
  }

  compact(topic: string, partition: number, isRemoved: (offset: number) => boolean) {
    this.stage.judge.queue(topic).partition(topic, partition).removed("compaction", isRemoved);
    this.log.partition({ topic, partition }).remove(isRemoved);
  }

  deleteBefore(topic: string, partition: number, start: number) {
    const record = this.stage.judge.queue(topic).partition(topic, partition);
    record.removed("retention", (offset) => offset < start);
    this.stage.judge.work.causes++;
    this.log.partition({ topic, partition }).deleteBefore(start);
  }

  /** From now on, Kafka removes a topic's messages once they are older than this. */
  async expire(topic: string, retentionMs: number) {
    const { judge, time } = this.stage;
    await this.log.changeSettings(topic, { "retention.ms": `${retentionMs}` });
    const check = () => {
      time.after(RETENTION_CHECK_MS, check);
      for (const partition of judge.queue(topic).partitions.values()) {
        const start = partition.log.offsetAt(START_WALL_MS + time.nowMs - retentionMs);
        if (partition.isRedriven || start <= partition.log.marks.startOffset) continue;
        for (const message of judge.readsCommits ? partition.open : [])
          if (message.offset < start && !message.isKept && !this.state.hasCopy(message))
            checkUncopied(message, retentionMs);
        this.deleteBefore(topic, partition.partition, start);
      }
    };
    time.after(RETENTION_CHECK_MS, check);
  }

  private draft({ bytes = 100, key = null, mark, dueInMs, skewMs = 0 }: Job): Draft {
    const wallMs = START_WALL_MS + this.stage.time.nowMs;
    const from = ++this.produced % VALUE_STARTS;
    const headers = from % 5 === 0 ? [{ key: "odd", value: from % 2 === 0 ? null : Buffer.alloc(0) }] : [];
    if (dueInMs !== undefined) {
      const asTime = (ms: number) => (from % 2 === 0 ? `${ms}` : new Date(ms).toISOString());
      headers.push({
        key: "sublet-deliver-at",
        value: Buffer.from(typeof dueInMs === "string" ? dueInMs : asTime(wallMs + dueInMs)),
      });
    }
    return {
      key: key === null ? null : Buffer.from(key),
      value: bytes === null ? null : NOISE.subarray(from, from + bytes),
      headers: mark === undefined ? headers : [...headers, { key: mark, value: Buffer.from("yes") }],
      timestampMs: wallMs + skewMs,
    };
  }
}
