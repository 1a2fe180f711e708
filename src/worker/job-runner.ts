import { DecodeError, decode } from "./decode.js";
import type { HeldJob, Job, Verdict } from "./job.js";
import type { Settings } from "./options.js";

export type Handler<Value> = (job: Job<Value>) => unknown;

export interface JobListener {
  failed(job: HeldJob, error: unknown): void;
  /** No verdict means that the lease is gone, and there is nothing to tell the server. */
  ended(job: HeldJob, verdict: Verdict | undefined): void;
}

const ACK: Verdict = { verb: "ack" };

/** Runs handlers, never more at once than the concurrency, and turns what they do into verdicts. */
export class JobRunner {
  running = 0;
  /** Nothing is started while this is set. */
  halted = false;
  private line: HeldJob[] = [];
  private next = 0;

  constructor(
    private readonly settings: Settings,
    private readonly handler: Handler<unknown>,
    private readonly listener: JobListener,
  ) {}

  add(job: HeldJob): void {
    this.line.push(job);
  }

  fill(): void {
    while (!this.halted && this.running < this.settings.concurrency && this.next < this.line.length) {
      const job = this.line[this.next++] as HeldJob;
      if (job.stage === "waiting") void this.run(job);
    }
    if (this.next * 2 >= this.line.length && this.next > 0) {
      this.line = this.line.slice(this.next);
      this.next = 0;
    }
  }

  /** Ends a job that is waiting, or stops waiting for the handler of one that is running. */
  end(job: HeldJob, verdict: Verdict | undefined): void {
    if (job.stage === "ended") return;
    if (job.stage === "running") this.running--;
    job.stage = "ended";
    this.listener.ended(job, verdict);
  }

  /** The verdict on a job whose signal has been aborted. */
  verdictAfterInterruption(job: HeldJob): Verdict | undefined {
    return job.interruption?.kind === "timeout" ? { verb: "retry", reason: job.interruption.error.message } : undefined;
  }

  private async run(job: HeldJob): Promise<void> {
    job.stage = "running";
    if (this.settings.timeoutMs !== Infinity) job.startedAtMs = performance.now();
    this.running++;
    let verdict: Verdict | undefined;
    try {
      const value = decode(this.settings.decode, job.lease.value ?? null);
      job.value = value instanceof Promise ? await value : value;
      await this.handler(job);
      verdict = job.verdict ?? ACK;
    } catch (error) {
      // Lets `fill` finish first, so that a run of failures does not nest.
      await undefined;
      const reason = error instanceof Error ? error.message : String(error);
      verdict = job.verdict ?? { verb: error instanceof DecodeError ? "reject" : "retry", reason };
      if (job.interruption === undefined) this.listener.failed(job, error);
    }
    // A lost lease can still be acked late, but only if the handler cannot have stopped short because of it.
    const lateAck = job.interruption?.kind === "lost" && verdict === ACK && !job.mayHaveCutShort;
    if (job.interruption !== undefined && !lateAck) verdict = this.verdictAfterInterruption(job);
    this.end(job, verdict);
    this.fill();
  }
}
