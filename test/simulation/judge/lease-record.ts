import type { MessageRecord } from "./message-record.js";
import type { StreamRecord } from "./stream-record.js";

/** The longest that a lease, or news of it, takes from its owner to a worker. */
export const SLACK_MS = 10;

export interface Nack {
  readonly verb: "retry" | "release" | "reject";
  readonly sentAtMs: number;
  /** The shortest wait that may follow it. */
  readonly leastDelayMs: number;
  readonly answeredAtMs: number;
  /** Whether Kafka has had a commit that must hold it. */
  isStored?: boolean;
}

/** What the judge knows of one lease that a worker was given. */
export class LeaseRecord {
  readonly leasedAtMs: number;
  /** Its deadline lies between these. */
  surelyUntilMs: number;
  maybeUntilMs: number;
  extendsOut = 0;
  /** Acks and nacks that have been sent for it. */
  settlements = 0;
  /** Its worker has settled it, been told of its loss, or left with `release_on_disconnect`. */
  isLetGo = false;
  /** An ack or a nack of it has been accepted. */
  isSettled = false;
  /** That was well before its deadline. */
  wasSettledInTime = false;
  mayBeReleased = false;
  /** The nack that surely ended it. */
  nack: Nack | undefined;
  /** Whether it came to its present stream through `held_lease_ids`. */
  isBrought = false;
  /** The partition's term when it was given. */
  readonly term: number | undefined;

  constructor(
    readonly id: string,
    readonly message: MessageRecord,
    public stream: StreamRecord,
    readonly attempt: number,
    readonly durationMs: number,
  ) {
    this.leasedAtMs = this.queue.judge.nowMs;
    this.surelyUntilMs = this.leasedAtMs + durationMs - SLACK_MS;
    this.maybeUntilMs = this.leasedAtMs + durationMs;
    this.term = message.partition.checkpoint?.term;
  }

  get queue() {
    return this.message.partition.queue;
  }

  get name() {
    return `${this.message.name}#${this.attempt}`;
  }

  /** Whether a Seek or an operator may have ended it. */
  get mayBeRevoked() {
    const { partition, resolvedUntilMs } = this.message;
    return Math.max(partition.seekUntilMs, resolvedUntilMs) + SLACK_MS >= this.leasedAtMs;
  }

  /** Whether its owner has no right to think that it has ended. */
  get isLive() {
    const { message } = this;
    if (this.isLetGo || this.queue.judge.nowMs >= this.surelyUntilMs || message.lastLease !== this) return false;
    if (message.finishes > 0 || message.removedBy === "retention") return false;
    return !this.mayBeRevoked && !message.partition.wasUpset(this.leasedAtMs);
  }

  get mayBeLive() {
    return !this.isSettled && (this.extendsOut > 0 || this.queue.judge.nowMs <= this.maybeUntilMs + SLACK_MS);
  }

  get mayHaveExpired() {
    if (this.wasSettledInTime) return false;
    return this.isLetGo || this.queue.judge.nowMs >= this.surelyUntilMs;
  }
}
