import { DecodeError, decode } from "./decode.js";
import type { HeldJob, Job, Verdict } from "./job.js";
import type { Settings } from "./options.js";

export type Handler<Value> = (job: Job<Value>) => unknown;

export interface JobListener {
  failed(job: HeldJob, error: unknown): void;
  /** Nothing is running, and nothing starts before the next turn: a good moment to send verdicts. */
  sliceEnded(): void;
  ended(job: HeldJob, verdict: Verdict): void;
}

const MIN_SLICE_JOBS = 32;
const ACK: Verdict = { verb: "ack" };

/** Runs handlers, never more at once than the concurrency, and turns what they do into verdicts. */
export class JobRunner {
  running = 0;
  /** Nothing is started while this is set. */
  halted = false;
  private line: HeldJob[] = [];
  private next = 0;
  /**
   * At most half the window is started in one turn of the event loop. Quick jobs would otherwise all
   * run before any ack left, and the worker and the server would take turns waiting for each other.
   */
  private readonly sliceJobs: number;
  private sliceLeft: number;

  constructor(
    private readonly settings: Settings,
    private readonly handler: Handler<unknown>,
    private readonly listener: JobListener,
  ) {
    this.sliceJobs = Math.max(MIN_SLICE_JOBS, Math.ceil((settings.concurrency + settings.prefetch) / 2));
    this.sliceLeft = this.sliceJobs;
  }

  add(job: HeldJob): void {
    this.line.push(job);
  }

  fill(): void {
    while (!this.halted && this.running < this.settings.concurrency && this.next < this.line.length) {
      if (this.sliceLeft === 0) break;
      if (this.sliceLeft-- === this.sliceJobs) setImmediate(() => this.nextSlice());
      const job = this.line[this.next++] as HeldJob;
      if (job.stage === "waiting") this.run(job);
    }
    if (this.sliceLeft === 0 && this.running === 0) this.listener.sliceEnded();
    if (this.next * 2 >= this.line.length && this.next > 0) {
      this.line = this.line.slice(this.next);
      this.next = 0;
    }
  }

  /** Ends a job that is waiting, or stops waiting for the handler of one that is running. */
  end(job: HeldJob, verdict: Verdict): void {
    if (job.stage === "ended") return;
    if (job.stage === "running") this.running--;
    job.stage = "ended";
    this.listener.ended(job, verdict);
  }

  /** The verdict on a job whose signal has been aborted. After a Seek, releasing a lost lease frees its key. */
  verdictAfterInterruption(job: HeldJob): Verdict {
    return job.interruption?.kind === "timeout"
      ? { verb: "retry", reason: job.interruption.error.message }
      : { verb: "release" };
  }

  private nextSlice(): void {
    this.sliceLeft = this.sliceJobs;
    this.fill();
  }

  /** A handler that gives no promise is done on return, with no promise made for it. */
  private run(job: HeldJob): void {
    job.stage = "running";
    if (this.settings.timeoutMs !== Infinity) job.startedAtMs = performance.now();
    this.running++;
    let outcome: unknown;
    try {
      const value = decode(this.settings.decode, job.lease.value);
      outcome = value instanceof Promise ? value.then((checked) => this.call(job, checked)) : this.call(job, value);
    } catch (error) {
      outcome = Promise.reject(error);
    }
    if (outcome === undefined) this.conclude(job, job.verdict ?? ACK);
    else void this.follow(job, outcome);
  }

  private call(job: HeldJob, value: unknown): unknown {
    job.value = value;
    return this.handler(job);
  }

  private async follow(job: HeldJob, outcome: unknown): Promise<void> {
    let verdict: Verdict;
    try {
      await outcome;
      verdict = job.verdict ?? ACK;
    } catch (error) {
      const reason = error instanceof Error ? error.message : String(error);
      verdict = job.verdict ?? { verb: error instanceof DecodeError ? "reject" : "retry", reason };
      if (job.interruption === undefined) this.listener.failed(job, error);
    }
    this.conclude(job, verdict);
    this.fill();
  }

  private conclude(job: HeldJob, verdict: Verdict): void {
    // A lost lease can still be acked late, but only if the handler cannot have stopped short because of it.
    const lateAck = job.interruption?.kind === "lost" && verdict === ACK && !job.mayHaveCutShort;
    this.end(job, job.interruption === undefined || lateAck ? verdict : this.verdictAfterInterruption(job));
  }
}
