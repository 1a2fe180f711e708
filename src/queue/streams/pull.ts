import type { Delivery } from "../../core/scheduling/outbox.js";
import { MAX_SILENT_ROUNDS, type WorkerStream } from "../../core/scheduling/worker-stream.js";
import { Bell, type Clock } from "../../log/clock.js";
import type { Idle } from "../status/idle.js";

/** Under the 5 s that the API promises, with room for a busy server. */
const KEEP_ALIVE_MS = 4000;
/** Even the shortest timeout lets the queue take a turn. */
const MIN_WAIT_MS = 10;

export type PullUpdate =
  | ({ readonly kind: "delivery"; readonly idle: Idle | undefined } & Delivery)
  /** "done": its `limit` or `idle_timeout`. "silent": its leases kept expiring. "stopping": the server is. */
  | { readonly kind: "end"; readonly why: "done" | "silent" | "stopping" };

/** What a pull needs of its queue. */
export interface PullHost {
  readonly clock: Clock;
  isStopping(): boolean;
  /** Asks for a turn. */
  wake(): void;
  explainIdle(): Idle;
  disconnect(workerLeft: boolean): void;
}

/** One worker's stream of updates. It is given leases only while it waits in `next`. */
export class Pull {
  private readonly bell: Bell;
  private greeted = false;
  private lastLeaseMs: number;

  constructor(
    private readonly host: PullHost,
    private readonly stream: WorkerStream,
    /** Infinity for never. */
    private readonly idleTimeoutMs: number,
  ) {
    this.bell = new Bell(host.clock);
    this.lastLeaseMs = host.clock.nowMs();
  }

  /** For one caller at a time. */
  async next(): Promise<PullUpdate> {
    const { stream, host } = this;
    const keepAliveAtMs = host.clock.nowMs() + (this.greeted ? KEEP_ALIVE_MS : 0);
    for (let waited = false; ; waited = true) {
      const nowMs = host.clock.nowMs();
      const idleAtMs = this.lastLeaseMs + this.idleTimeoutMs;
      if (stream.hasNews) return this.deliver(nowMs);
      if (host.isStopping()) return this.end("stopping");
      if (stream.silentRounds >= MAX_SILENT_ROUNDS) return this.end("silent");
      // Credit that is out with another replica may come back as leases, which must not be dropped.
      const settled = !stream.credit.isLent;
      if (stream.isClosed || (settled && (stream.credit.isSpent || (waited && nowMs >= idleAtMs))))
        return this.end("done");
      if (nowMs >= keepAliveAtMs) return this.deliver(nowMs);
      this.listen(!waited || nowMs < idleAtMs);
      await this.bell.wait(Math.max(MIN_WAIT_MS, Math.min(keepAliveAtMs, idleAtMs) - nowMs));
      this.listen(false);
    }
  }

  /** The first leases, or else why there are none by the idle timeout. It ends the stream. */
  async once(): Promise<(Delivery & { readonly idle: Idle | undefined }) | "stopping"> {
    for (this.greeted = true; ; ) {
      const update = await this.next();
      if (update.kind === "end") {
        return update.why === "stopping" ? "stopping" : { grants: [], lostLeaseIds: [], idle: this.host.explainIdle() };
      }
      if (update.grants.length === 0) continue;
      this.end("done");
      return update;
    }
  }

  /** Something has happened that `next` should look at. */
  notify(): void {
    this.bell.ring();
  }

  /** The worker has gone. Does nothing after an end. */
  abandon(): void {
    if (!this.stream.isClosed) this.host.disconnect(true);
    this.notify();
  }

  private listen(listening: boolean): void {
    this.stream.listen(listening);
    if (listening) this.host.wake();
  }

  private deliver(nowMs: number): PullUpdate {
    const delivery = this.stream.takeDelivery();
    const empty = delivery.grants.length === 0;
    this.greeted = true;
    if (!empty) this.lastLeaseMs = nowMs;
    return { kind: "delivery", ...delivery, idle: empty ? this.host.explainIdle() : undefined };
  }

  private end(why: "done" | "silent" | "stopping"): PullUpdate {
    if (!this.stream.isClosed) this.host.disconnect(false);
    return { kind: "end", why };
  }
}
