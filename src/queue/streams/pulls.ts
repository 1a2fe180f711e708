import type { Grant } from "../../core/lease/lease.js";
import { MAX_LEASE_ID_CHARS } from "../../core/lease/lease-id.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Scheduler } from "../../core/scheduling/scheduler.js";
import type { StreamOptions, WorkerStream } from "../../core/scheduling/worker-stream.js";
import { guard, type QueueContext } from "../queue-context.js";
import type { Idle } from "../status/idle.js";
import type { Claims } from "./claims.js";
import { Pull } from "./pull.js";

export interface PullsHost {
  explainIdle(stream: WorkerStream): Idle;
  /** A stream has ended. `unsent` are leases that no worker has seen. */
  streamClosed(stream: WorkerStream, unsent: readonly Grant[], workerLeft: boolean): void;
}

/** The workers' streams of one queue on this replica, from their start to their end. */
export class Pulls {
  private readonly open = new Set<Pull>();
  private readonly withNews = new Set<Pull>();
  private stopping = false;

  constructor(
    private readonly context: QueueContext,
    private readonly scheduler: Pick<Scheduler, "connect" | "disconnect">,
    private readonly ledgers: Pick<Ledgers, "expireHeldBy">,
    private readonly claims: Pick<Claims, "add">,
    private readonly host: PullsHost,
  ) {}

  start(options: StreamOptions, idleTimeoutMs: number, heldLeaseIds: readonly string[]): Pull {
    const { clock, wake } = this.context;
    const isStopping = (): boolean => this.stopping;
    const stream = this.scheduler.connect(options, { isStopping, hasNews: () => this.withNews.add(pull) });
    stream.followRate(this.context.settings.policy.rateLimit);
    const pull: Pull = new Pull(
      {
        clock,
        wake,
        isStopping,
        explainIdle: () => this.host.explainIdle(stream),
        disconnect: (workerLeft) => guard(this.context, () => this.disconnect(pull, stream, workerLeft)),
      },
      stream,
      idleTimeoutMs,
    );
    this.open.add(pull);
    for (const leaseId of new Set(heldLeaseIds))
      this.claims.add(stream.bringAlong(leaseId.slice(0, MAX_LEASE_ID_CHARS), clock.nowMs()));
    return pull;
  }

  /** Once in a turn, so that all that a stream gets in it shares one response. */
  notify(): void {
    for (const pull of this.withNews) pull.notify();
    this.withNews.clear();
  }

  /** Ends each stream once it has been sent what it has. */
  stop(): void {
    this.stopping = true;
    for (const pull of this.open) pull.notify();
  }

  private disconnect(pull: Pull, stream: WorkerStream, workerLeft: boolean): void {
    const { context } = this;
    this.open.delete(pull);
    this.host.streamClosed(stream, this.scheduler.disconnect(stream), workerLeft);
    if (workerLeft && stream.options.releaseOnDisconnect && stream.credit.heldCount > 0)
      this.ledgers.expireHeldBy(stream, context.clock.nowMs());
    context.wake();
  }
}
