import { create } from "@bufbuild/protobuf";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { ConnectError } from "@connectrpc/connect";
import { LeaseFailureReason, NackAction, NackRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { RawLease } from "../wire/raw-lease.js";
import type { HeldJob, Verdict } from "./job.js";
import { isPermanent, retryDelayMs } from "./retry.js";
import type { SettleChannel, Settlement } from "./settle-channel.js";

/** How long a settlement is retried before it is reported as failed. */
export const SETTLE_PATIENCE_MS = 60_000;
const MAX_REQUESTS_OUT = 256;
const MAX_REASON_CHARS = 1024;
const RETRIABLE = [LeaseFailureReason.UNAVAILABLE, LeaseFailureReason.NOT_COMMITTED];
const ACTIONS = { retry: NackAction.RETRY, release: NackAction.RELEASE, reject: NackAction.REJECT };

interface Batch {
  readonly verdict: Verdict;
  readonly jobs: HeldJob[];
  readonly sinceMs: number;
  readonly failures: number;
}

/** Batches verdicts and sends them until the server has answered for each. Every job gets exactly one `done`. */
export class Outbox {
  /** Jobs with the same verdict share a request. */
  private readonly batches = new Map<string, Batch>();
  private readonly retries: Batch[] = [];
  private scheduled = false;
  private holding = false;
  requestsOut = 0;

  constructor(
    private readonly channel: SettleChannel,
    private readonly waitForCommit: boolean,
    /** `failure` says why the verdict did not count. */
    private readonly done: (job: HeldJob, failure: string | undefined) => void,
  ) {}

  add(job: HeldJob, verdict: Verdict): void {
    job.verdict = verdict;
    const key = verdict.verb === "ack" ? "ack" : JSON.stringify(verdict);
    if (this.batches.get(key)?.jobs.push(job) === undefined) {
      this.batches.set(key, { verdict, jobs: [job], sinceMs: performance.now(), failures: 0 });
    }
    this.schedule();
  }

  /** While held, nothing is sent, so no credit comes free. */
  hold(holding: boolean): void {
    this.holding = holding;
    this.schedule();
  }

  flush(): void {
    if (this.holding) return;
    while (this.retries.length > 0 && this.requestsOut < MAX_REQUESTS_OUT)
      void this.send(this.retries.shift() as Batch);
    for (const [key, batch] of this.batches) {
      if (this.requestsOut >= MAX_REQUESTS_OUT) return;
      this.batches.delete(key);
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
    const outcome = await this.channel
      .send(this.toSettlement(batch))
      .catch((error: unknown) => ConnectError.from(error));
    this.requestsOut--;
    const patient = performance.now() - batch.sinceMs < SETTLE_PATIENCE_MS;
    const again: HeldJob[] = [];
    if (outcome instanceof ConnectError) {
      if (patient && !isPermanent(outcome)) again.push(...batch.jobs);
      else for (const job of batch.jobs) this.done(job, outcome.message);
    } else {
      const failures = outcome.length === 0 ? undefined : new Map(outcome.map((failure) => [failure.leaseId, failure]));
      for (const job of batch.jobs) {
        const failure = failures?.get(job.lease.id);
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

  private toSettlement({ verdict, jobs }: Batch): Settlement {
    if (verdict.verb === "ack") {
      const { waitForCommit } = this;
      const $unknown = [RawLease.encodeIds(jobs.map(({ lease }) => lease))];
      return { case: "ack", value: { $typeName: "sublet.v1.AckRequest", leaseIds: [], waitForCommit, $unknown } };
    }
    const delayMs = verdict.verb === "retry" ? verdict.delayMs : undefined;
    const value = create(NackRequestSchema, {
      leaseIds: jobs.map(({ lease }) => lease.id),
      action: ACTIONS[verdict.verb],
      error: verdict.verb === "release" ? "" : verdict.reason.slice(0, MAX_REASON_CHARS),
      delay: delayMs === undefined ? undefined : durationFromMs(Math.round(delayMs)),
    });
    return { case: "nack", value };
  }
}
