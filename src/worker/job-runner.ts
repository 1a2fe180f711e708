import { decode } from "./decode.js";
import type { HeldJob } from "./held-job.js";
import type { Job, Verdict } from "./job.js";
import type { Settings } from "./options.js";
import { Pace } from "./pace.js";
import { ACK, type JobListener, RELEASE, type Runner, timeIsUp, verdictOn, WIND_DOWN_MS } from "./runner.js";
import { Slices } from "./slices.js";

export type Handler<Value> = (job: Job<Value>) => unknown;

/** Runs the handler for one job at a time, and never more at once than the concurrency. */
export class JobRunner implements Runner {
  running = 0;
  starts = 0;
  halted = false;
  private line: HeldJob[] = [];
  private next = 0;
  private readonly slices: Slices;
  private readonly pace = new Pace(() => this.fill());

  constructor(
    private readonly settings: Settings,
    private readonly handler: Handler<unknown>,
    private readonly listener: JobListener,
  ) {
    this.slices = new Slices(settings.maxMessages, () => this.fill());
  }

  add(job: HeldJob): void {
    this.line.push(job);
  }

  fill(): void {
    while (this.next < this.line.length) {
      const job = this.line[this.next] as HeldJob;
      const starts = job.stage === "waiting";
      if (starts && !this.mayStart()) break;
      this.next++;
      if (starts) this.run(job);
    }
    if (this.slices.isSpent && this.running === 0) this.listener.sliceEnded();
    if (this.next * 2 >= this.line.length && this.next > 0) {
      this.line = this.line.slice(this.next);
      this.next = 0;
    }
  }

  end(job: HeldJob, verdict: Verdict): void {
    if (job.stage === "ended") return;
    if (job.stage === "running") this.running--;
    job.stage = "ended";
    this.listener.ended(job, verdict);
  }

  checkTime(job: HeldJob, nowMs: number): void {
    const { timeoutMs } = this.settings;
    const { interruption } = job;
    if (nowMs - job.sinceMs < timeoutMs) return;
    if (interruption === undefined) {
      job.interrupt("timeout", timeIsUp(timeoutMs), nowMs);
      this.listener.failed(job, job.interruption?.error);
    } else if (nowMs - interruption.atMs >= WIND_DOWN_MS) this.end(job, this.verdictAfterInterruption(job));
  }

  countHandlersOf(jobs: readonly HeldJob[]): number {
    return jobs.length;
  }

  followRate(perSecond: number): void {
    this.pace.setRate(perSecond);
  }

  private mayStart(): boolean {
    return !this.halted && this.running < this.settings.concurrency && !this.slices.isSpent && this.pace.take();
  }

  /** The verdict on a job whose signal has been aborted. After a Seek, releasing a lost lease frees its key. */
  private verdictAfterInterruption(job: HeldJob): Verdict {
    return job.interruption?.kind === "timeout" ? { verb: "retry", reason: job.interruption.error.message } : RELEASE;
  }

  /** A handler that gives no promise is done on return, with no promise made for it. */
  private run(job: HeldJob): void {
    job.stage = "running";
    if (this.settings.timeoutMs !== Infinity) job.sinceMs = performance.now();
    this.running++;
    this.starts++;
    this.slices.spend(1);
    let outcome: unknown;
    try {
      const value = decode(this.settings.decode, job.lease.value);
      outcome = value instanceof Promise ? value.then((checked) => this.call(job, checked)) : this.call(job, value);
    } catch (error) {
      outcome = Promise.reject(error);
    }
    this.slices.checkTime();
    if (outcome === undefined) this.conclude(job, job.verdict ?? ACK);
    else void this.follow(job, outcome);
  }

  private call(job: HeldJob, value: unknown): unknown {
    // Called as a method, it would get this runner as its `this`.
    const { handler } = this;
    return handler(job.show(value));
  }

  private async follow(job: HeldJob, outcome: unknown): Promise<void> {
    let verdict: Verdict;
    try {
      await outcome;
      verdict = job.verdict ?? ACK;
    } catch (error) {
      verdict = job.verdict ?? verdictOn(error);
      if (job.interruption === undefined) this.listener.failed(job, error);
    }
    this.conclude(job, verdict);
    this.listener.resumed();
    this.fill();
  }

  private conclude(job: HeldJob, verdict: Verdict): void {
    // A lost lease can still be acked late, but only if the handler cannot have stopped short because of it.
    const lateAck = job.isLost && verdict === ACK && !job.mayHaveCutShort;
    this.end(job, job.interruption === undefined || lateAck ? verdict : this.verdictAfterInterruption(job));
  }
}
