import type { SimulatedServer } from "../simulated-server.js";
import type { LeaseRecord } from "./lease-record.js";
import type { MessageRecord } from "./message-record.js";
import type { QueueRecord } from "./queue-record.js";

export interface Bounds {
  readonly maxMessages: number;
  readonly prefetch: number;
  readonly maxBytes: number;
  /** Undefined for the queue's. */
  readonly leaseMs: number | undefined;
  /** 0 for none. */
  readonly limit: number;
}

/** How much of a `rateLimit` may be prefetched. */
const RATE_AHEAD_MS = 50;

/** What the judge knows of one Pull or Receive call. */
export class StreamRecord {
  readonly name: string;
  readonly openedAtMs: number;
  /** The leases that may count against it. */
  readonly held = new Set<LeaseRecord>();
  isOpen = true;
  delivered = 0;
  /** When it was opened, or last got a lease. */
  servedAtMs: number;
  /** When it was last told of a lost lease, and when it last sent a settlement that was accepted in time. */
  lostAtMs = -Infinity;
  trustedAtMs = -Infinity;
  /** A message that it has had room for at each look since `sinceMs`. */
  awaited: { readonly message: MessageRecord; readonly deliveries: number; readonly sinceMs: number } | undefined;
  /** An `idle_reason` that has been false each time since `sinceMs`. */
  falseReason: { readonly reason: number; readonly sinceMs: number } | undefined;

  constructor(
    readonly queue: QueueRecord,
    worker: string,
    server: SimulatedServer,
    readonly bounds: Bounds,
    brought: readonly LeaseRecord[],
  ) {
    const { judge } = queue;
    this.name = `${worker}@${server.name}`;
    this.openedAtMs = judge.nowMs;
    this.servedAtMs = judge.nowMs;
    for (const lease of brought) {
      lease.stream.held.delete(lease);
      lease.stream = this;
      lease.isBrought = true;
      this.held.add(lease);
    }
    queue.streams.add(this);
    queue.longestLeaseMs = Math.max(queue.longestLeaseMs, bounds.leaseMs ?? 0);
    judge.trace?.(
      `${this.name} opens ${queue.name} ${JSON.stringify(bounds)} with [${brought.map(({ name }) => name)}]`,
    );
  }

  get hasLostLeases() {
    return this.lostAtMs > -Infinity;
  }

  /** Whether it may be served last, because its leases expired unsettled. */
  get mayBeDistrusted() {
    const sinceMs = Math.max(this.openedAtMs, this.trustedAtMs - this.queue.longestLeaseMs);
    return (this.hasLostLeases && this.lostAtMs >= this.trustedAtMs) || this.queue.judge.mayHaveLostLeases(sinceMs);
  }

  /** How many leases it may hold under each `rateLimit` that has been in force since then. */
  windowsSince(sinceMs: number) {
    const { maxMessages, prefetch } = this.bounds;
    return this.queue.policies.since(sinceMs).flatMap(({ policy: { rateLimit }, isConflict }) => {
      const ahead = rateLimit === 0 ? prefetch : Math.min(prefetch, Math.floor((rateLimit * RATE_AHEAD_MS) / 1000));
      return (isConflict ? [0, prefetch] : [ahead]).map((count) => maxMessages - prefetch + count);
    });
  }

  /** The least room that it has. */
  room() {
    const { maxBytes, limit } = this.bounds;
    const maxMessages = Math.min(...this.windowsSince(this.queue.judge.nowMs));
    for (const lease of this.held) if (!lease.mayBeLive && lease.isLetGo) this.held.delete(lease);
    const held = [...this.held].filter((lease) => lease.mayBeLive);
    const freeBytes = held.reduce((free, { message }) => free - message.bytes, maxBytes);
    const hasPlace = held.length < maxMessages && freeBytes > 0 && (limit === 0 || this.delivered < limit);
    const suspects = held.filter(({ message }) => message.maySuspect);
    const holdsLastAttempt = suspects.some(({ attempt }) => this.queue.mayBeLastAttempt(attempt));
    const fits = ({ bytes }: MessageRecord) => held.length === 0 || bytes <= freeBytes;
    const mayRefuseSuspect = (message: MessageRecord) =>
      suspects.length > 0 && message.maySuspect && (holdsLastAttempt || this.queue.mayBeDueLastAttempt(message));
    const takes = (message: MessageRecord) => hasPlace && fits(message) && !mayRefuseSuspect(message);
    return { count: held.length, hasPlace, holdsLastAttempt, fits, takes };
  }

  close(how: string) {
    this.isOpen = false;
    this.queue.streams.delete(this);
    this.queue.streamClosedAtMs = this.queue.judge.nowMs;
    this.queue.judge.trace?.(`${this.name} ${how}`);
  }

  /** Its worker has left with `release_on_disconnect`. That also ends leases which another replica has just sent it. */
  releaseAll() {
    for (const lease of this.held) lease.isLetGo = true;
    for (const { message } of this.held) message.mayHaveExpired = true;
    if (this.queue.judge.stage.live.length > 1) this.queue.judge.loseLeases(0);
    return [...this.held];
  }
}
