import { create } from "@bufbuild/protobuf";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { ConnectError } from "@connectrpc/connect";
import { LeaseFailureReason, NackAction, NackRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { isRefusal } from "../wire/refusal.js";
import { type Acks, toAcks } from "./ack-request.js";
import type { HeldJob } from "./held-job.js";
import type { Verdict } from "./job.js";
import { retryDelayMs } from "./retry.js";
import type { SettleChannel, Settlement } from "./settle-channel.js";

/** How long a settlement is retried before it is reported as failed. */
export const SETTLE_PATIENCE_MS = 60_000;
const MAX_REQUESTS_OUT = 256;
const RETRIABLE = [LeaseFailureReason.UNAVAILABLE, LeaseFailureReason.NOT_COMMITTED];
const ACTIONS = { retry: NackAction.RETRY, release: NackAction.RELEASE, reject: NackAction.REJECT };

interface Batch {
  readonly verdict: Verdict;
  readonly jobs: HeldJob[];
  readonly sinceMs: number;
  readonly failures: number;
  /** A span that fails says nothing of its leases, so their acks are sent again with an id for each. */
  readonly joinsSpans: boolean;
}

/** Batches verdicts and sends them until the server has answered for each. Every job gets exactly one `done`. */
export class Outbox {
  /** Jobs with the same verdict share a request. */
  private readonly batches = new Map<string, Batch>();
  private readonly retries: Batch[] = [];
  /** Spares most jobs a look into the map. */
  private acks: Batch | undefined = undefined;
  private scheduled = false;
  private holding = false;
  private deferral: NodeJS.Timeout | undefined = undefined;
  private deferralsLeft = 0;
  requestsOut = 0;

  constructor(
    private readonly channel: SettleChannel,
    private readonly waitForCommit: boolean,
    /** `failure` says why the verdict did not count. */
    private readonly done: (job: HeldJob, failure: string | undefined) => void,
  ) {}

  add(job: HeldJob, verdict: Verdict): void {
    job.verdict = verdict;
    if (verdict.verb === "ack" && this.acks?.jobs.push(job) !== undefined) return;
    const key = JSON.stringify(verdict);
    if (this.batches.get(key)?.jobs.push(job) === undefined) {
      const batch = { verdict, jobs: [job], sinceMs: performance.now(), failures: 0, joinsSpans: true };
      this.batches.set(key, batch);
      if (verdict.verb === "ack") this.acks = batch;
    }
    this.schedule();
  }

  /** While held, nothing is sent, so no credit comes free. */
  hold(holding: boolean): void {
    this.holding = holding;
    this.schedule();
  }

  /** Sends nothing until the event loop has made a whole turn with no further call of this. The first call says how many may follow. */
  defer(most: number): void {
    this.deferralsLeft = this.deferral === undefined ? most : this.deferralsLeft - 1;
    if (this.deferralsLeft <= 0) {
      this.deferral = undefined;
      this.flush();
      return;
    }
    const timer = setTimeout(() =>
      setImmediate(() => {
        if (this.deferral !== timer) return;
        this.deferral = undefined;
        this.flush();
      }),
    );
    this.deferral = timer;
  }

  flush(): void {
    if (this.holding || this.deferral !== undefined) return;
    while (this.retries.length > 0 && this.requestsOut < MAX_REQUESTS_OUT)
      void this.send(this.retries.shift() as Batch);
    for (const [key, batch] of this.batches) {
      if (this.requestsOut >= MAX_REQUESTS_OUT) return;
      this.batches.delete(key);
      if (batch === this.acks) this.acks = undefined;
      void this.send(batch);
    }
  }

  private schedule(): void {
    if (this.scheduled || this.batches.size + this.retries.length === 0) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.flush();
    });
  }

  private async send(batch: Batch): Promise<void> {
    this.requestsOut++;
    const acks = batch.verdict.verb === "ack" ? toAcks(batch.jobs, this.waitForCommit, batch.joinsSpans) : undefined;
    const outcome = await this.channel
      .send(acks === undefined ? toNack(batch) : { case: "ack", value: acks.request })
      .catch((error: unknown) => ConnectError.from(error));
    this.requestsOut--;
    const patient = performance.now() - batch.sinceMs < SETTLE_PATIENCE_MS;
    const again: HeldJob[] = [];
    if (outcome instanceof ConnectError) {
      if (patient && !isRefusal(outcome)) again.push(...batch.jobs);
      else for (const job of batch.jobs) this.done(job, outcome.message);
    } else if (outcome.length === 0) for (const job of batch.jobs) this.done(job, undefined);
    else {
      const failures = new Map(outcome.map((failure) => [failure.leaseId, failure]));
      const unanswered = inFailedSpans(batch.jobs, acks, failures);
      if (unanswered.size > 0) this.retries.push({ ...batch, jobs: [...unanswered], joinsSpans: false });
      for (const job of batch.jobs) {
        if (unanswered.has(job)) continue;
        const failure = failures.get(job.lease.id);
        if (failure !== undefined && patient && RETRIABLE.includes(failure.reason)) again.push(job);
        else this.done(job, failure?.message);
      }
    }
    if (again.length > 0) {
      const failures = batch.failures + 1;
      setTimeout(() => {
        this.retries.push({ ...batch, jobs: again, failures });
        this.schedule();
      }, retryDelayMs(failures)).unref();
    }
    this.schedule();
  }
}

function inFailedSpans(
  jobs: readonly HeldJob[],
  acks: Acks | undefined,
  failures: ReadonlyMap<string, unknown>,
): Set<HeldJob> {
  return new Set(
    [...(acks?.spans ?? [])].flatMap(([id, [from, to]]) => (failures.has(id) ? jobs.slice(from, to) : [])),
  );
}

function toNack({ verdict, jobs }: Batch): Settlement {
  const delayMs = verdict.verb === "retry" ? verdict.delayMs : undefined;
  const value = create(NackRequestSchema, {
    leaseIds: jobs.map(({ lease }) => lease.id),
    action: ACTIONS[verdict.verb as keyof typeof ACTIONS],
    error: "reason" in verdict ? verdict.reason : "",
    delay: delayMs === undefined ? undefined : durationFromMs(Math.round(delayMs)),
  });
  return { case: "nack", value };
}
