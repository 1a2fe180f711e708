import type { Job } from "../kafka.js";
import type { SimulatedServer } from "../simulated-server.js";
import type { Content, readCheckpoint } from "../sublet.js";
import { SLACK_MS } from "./lease-record.js";
import { MessageRecord } from "./message-record.js";
import type { QueueRecord } from "./queue-record.js";

/** What the judge knows of one partition of one queue. */
export class PartitionRecord {
  readonly name: string;
  readonly isRedriven: boolean;
  /** In offset order: the messages whose finish Kafka does not have. */
  open: MessageRecord[] = [];
  committedOffset: number | undefined;
  checkpoint: ReturnType<typeof readCheckpoint>;
  /** Whether the last checkpoint may have had no room for some attempts, retry times or leases. */
  isCheckpointCrowded = false;
  /** Whether its next commit may lack finishes, because its state records were damaged. */
  hasLostState = false;
  /** Whether its last commit may lack some, because it had spilled and then gave its records up. */
  mayLackFinishes = false;
  /** The server that committed last. */
  owner: SimulatedServer | undefined;
  /** The times from a last checkpoint to the first of the next term, in which it may have had no owner. */
  readonly gaps: { readonly fromMs: number; readonly toMs: number }[] = [];
  /** When an owner last took it over from a crowded checkpoint. */
  overflowedAtMs = -Infinity;
  /** Stands in for the live leases that a hand-over could not list. */
  leaseRange = { belowOffset: 0, untilMs: -Infinity };
  /** Until when a Seek may have acted on it, and the highest offset that one may yet move it to. */
  seekUntilMs = -Infinity;
  seekTarget: number | undefined;
  startedAfreshAtMs = -Infinity;
  leasedAtMs = -Infinity;
  /** Explain's latest cause, and since when it has been false. */
  explained:
    | { readonly cause: number; readonly advice: string; readonly atMs: number; readonly falseSinceMs: number }
    | undefined;
  private readonly messages = new Map<number, MessageRecord>();
  private upsetUntilMs = -Infinity;

  constructor(
    readonly queue: QueueRecord,
    readonly topic: string,
    readonly partition: number,
  ) {
    this.name = `${topic}-${partition}`;
    this.isRedriven = topic !== queue.name;
  }

  get log() {
    return this.queue.judge.stage.kafka.log.partition(this);
  }

  get isDrained() {
    return this.open.length === 0 && this.committedOffset === this.log.marks.endOffset;
  }

  find(offset: number) {
    return this.messages.get(offset);
  }

  produced(offset: number, content: Content, job: Job, atMs = this.queue.judge.nowMs) {
    const message = new MessageRecord(this, offset, content, job, atMs);
    this.messages.set(offset, message);
    this.open.push(message);
    this.queue.judge.work.causes++;
  }

  removed(by: "compaction" | "retention", isRemoved: (offset: number) => boolean) {
    const gone = [...this.messages.values()].filter(({ offset }) => isRemoved(offset));
    for (const message of gone) {
      const hasCopy = by === "retention" && this.queue.judge.stage.kafka.state.hasCopy(message);
      if (hasCopy) message.isKept = true;
      else if (message.removedBy !== "retention" && !message.isKept) message.removedBy = by;
    }
    this.queue.judge.trace?.(`${by} removes [${gone.map(({ offset }) => offset)}] of ${this.name}`);
  }

  /** A Seek has made a new epoch, in which nothing from `offset` on has been delivered. */
  startAfresh(offset: number) {
    const before = [...this.messages.values()];
    this.open = [];
    for (const old of before) {
      this.produced(old.offset, old.content, old.job, old.producedAtMs);
      const message = this.find(old.offset) as MessageRecord;
      message.removedBy = old.removedBy;
      message.isKept = old.isKept;
      if (old.offset < offset || (old.isKept && old.mayBeFinished)) message.finishes++;
    }
    this.startedAfreshAtMs = this.queue.judge.nowMs;
    this.seekUntilMs = Math.max(this.seekUntilMs, this.startedAfreshAtMs);
  }

  /** The messages from `offset` on whose finish Kafka has had. */
  storedFrom(offset: number) {
    const open = new Set(this.open);
    return [...this.messages.values()].filter((message) => message.offset >= offset && !open.has(message));
  }

  /** Its owner has died or lost it without a last commit, or will have within `forMs`. */
  upset(forMs: number) {
    const { judge } = this.queue;
    this.upsetUntilMs = Math.max(this.upsetUntilMs, judge.nowMs + forMs);
    this.queue.upsetUntilMs = Math.max(this.queue.upsetUntilMs, this.upsetUntilMs);
    judge.loseLeases(forMs);
    judge.trace?.(`${this.name} may forget what is not committed, for ${forMs} ms`);
  }

  /** Whether leases and uncommitted finishes from that time may have been forgotten. */
  wasUpset(sinceMs: number) {
    return this.upsetUntilMs + SLACK_MS >= sinceMs;
  }

  /** Whether attempts, retry times and rejects from that time may have been forgotten. */
  mayHaveForgotten(sinceMs: number) {
    return this.wasUpset(sinceMs) || this.overflowedAtMs + SLACK_MS >= sinceMs;
  }

  mayHaveBeenUnowned(fromMs: number, toMs: number) {
    return this.gaps.some((gap) => gap.fromMs <= toMs + SLACK_MS && fromMs <= gap.toMs);
  }

  isUnderLeaseRange({ offset }: MessageRecord) {
    return offset < this.leaseRange.belowOffset && this.queue.judge.nowMs <= this.leaseRange.untilMs + SLACK_MS;
  }
}
