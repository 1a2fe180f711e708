import type { Job } from "../kafka.js";
import type { Content } from "../sublet.js";
import type { LeaseRecord } from "./lease-record.js";
import type { PartitionRecord } from "./partition-record.js";

const HEADER_BYTES = 8;

/**
 * What the judge knows of one message, in one epoch of its partition. It sees only requests and answers, so much of
 * that comes in pairs: what surely holds, which can convict a server, and what may hold, which can excuse it.
 */
export class MessageRecord {
  /** As a stream's `max_bytes` is charged. */
  readonly bytes: number;
  readonly key: string | null;
  /** What the queue's filter, and then its schedule, make of it. */
  readonly verdict: "wanted" | "unwanted" | "broken";
  readonly sinceMs: number;
  removedBy: "compaction" | "retention" | undefined;
  /** Retention has removed it, and the state topic has its copy. */
  isKept = false;
  lastLease: LeaseRecord | undefined;
  deliveries = 0;
  /** Acks and skips that were sent and not refused. */
  finishes = 0;
  /** The latest of them to have been accepted. */
  finished: { readonly sentAtMs: number; readonly answeredAtMs: number } | undefined;
  /** When Kafka took a commit with its finish. */
  storedAtMs = Infinity;
  /** Nacks with no answer yet. */
  nacksOut = 0;
  /** The latest that any retry delay of it can end. */
  dueByMs = 0;
  /** A worker has rejected it, or an operator has sent it to the dead-letter topic, without being refused. */
  mayBeRejected = false;
  /** The highest attempt that any worker has seen. */
  mostAttempts = 0;
  /** Whether any of its leases may have expired. */
  mayHaveExpired = false;
  /** When the latest lease was given that surely expired. */
  expiredLeaseAtMs = -Infinity;
  /** Until when an operator's ResolveMessage may have acted on it. */
  resolvedUntilMs = -Infinity;
  deadLetter: { readonly sentAtMs: number; readonly isInDoubt: boolean } | undefined;

  constructor(
    readonly partition: PartitionRecord,
    readonly offset: number,
    readonly content: Content,
    readonly job: Job,
    readonly producedAtMs: number,
  ) {
    const { key, value, headers } = content;
    this.bytes = (key?.length ?? 0) + (value?.length ?? 0);
    for (const header of headers) this.bytes += HEADER_BYTES + header.key.length + (header.value?.length ?? 0);
    this.key = key && Buffer.from(key).toString("latin1");
    this.verdict = (partition.queue.isFiltered && job.mark) || (typeof job.dueInMs === "string" ? "broken" : "wanted");
    this.sinceMs = partition.queue.judge.nowMs;
  }

  get name() {
    return `${this.partition.name}/${this.offset}`;
  }

  get isStored() {
    return this.storedAtMs < Infinity;
  }

  /** Whether a commit may pass it. */
  get mayBeFinished() {
    return (
      this.finishes > 0 || this.deadLetter !== undefined || this.verdict === "unwanted" || this.removedBy !== undefined
    );
  }

  /** Whether it may have had a lease that never reached a worker, since the last one that did. */
  get mayHaveUnseenLeases() {
    return this.partition.queue.judge.mayHaveLostLeases(this.lastLease?.leasedAtMs ?? this.sinceMs);
  }

  /** A suspect is a message whose lease has expired at least once. */
  get maySuspect() {
    const { lastLease, partition, sinceMs } = this;
    return (
      this.mayHaveExpired || lastLease?.mayHaveExpired === true || partition.queue.judge.mayHaveLostLeases(sinceMs)
    );
  }

  get isSuspect() {
    return this.expiredLeaseAtMs > this.resolvedUntilMs && !this.partition.mayHaveForgotten(this.expiredLeaseAtMs);
  }

  /** Whether it may be on its way to the dead-letter topic. */
  get mayBeDoomed() {
    if (this.mayBeRejected || this.verdict === "broken") return true;
    const attempts = this.mayHaveUnseenLeases ? Infinity : this.mostAttempts;
    const policies = this.partition.queue.policies.since(this.sinceMs);
    return policies.some(({ policy: { maxAttempts } }) => maxAttempts > 0 && attempts >= maxAttempts);
  }

  /** What it is ordered by. Null for nothing. */
  line(ordering: string) {
    if (ordering === "none" || this.partition.isRedriven) return null;
    return ordering === "key" ? this.key : "";
  }

  describe() {
    const { steps, mark, dueInMs } = this.job;
    const facts = [
      `${this.bytes} B`,
      this.key !== null && `key ${this.key}`,
      mark,
      dueInMs && `due in ${dueInMs}`,
      steps && JSON.stringify(steps),
    ];
    return `${this.name} (${facts.filter(Boolean).join(" ")})`;
  }

  /** P7. Headers beyond its own are allowed only where `mayHaveMore` is set. */
  hasContent({ key, value, headers }: Partial<Content>, mayHaveMore = false) {
    const own = this.content;
    if (headers === undefined || headers.length < own.headers.length) return false;
    return (
      (mayHaveMore || headers.length === own.headers.length) &&
      areEqual(key, own.key) &&
      areEqual(value, own.value) &&
      own.headers.every((header, at) => headers[at].key === header.key && areEqual(headers[at].value, header.value))
    );
  }
}

function areEqual(given: Uint8Array | null | undefined, own: Uint8Array | null) {
  if (given === undefined || given === null || own === null) return (given ?? null) === own;
  return given === own || Buffer.compare(given, own) === 0;
}
