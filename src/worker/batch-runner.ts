import { setImmediate as nextTurn } from "node:timers/promises";
import { type BatchHandler, callBatch, type Failure } from "./batch-call.js";
import { decode } from "./decode.js";
import type { HeldJob } from "./held-job.js";
import type { Verdict } from "./job.js";
import type { Settings } from "./options.js";
import { reasonOf } from "./reason.js";
import { ACK, type JobListener, RELEASE, type Runner, verdictOn } from "./runner.js";
import { Slices } from "./slices.js";

/** A job that has waited a third of its lease is released, so its batch starts before that. */
const MOST_WAIT_SHARE = 1 / 4;

/**
 * Gathers jobs into batches. A batch that fails is tried again in halves, in the same place and under the same leases,
 * so only a job that fails alone uses up an attempt. That holds whatever the queue's `maxAttempts`.
 */
export class BatchRunner implements Runner {
  running = 0;
  starts = 0;
  halted = false;
  private line: HeldJob[] = [];
  /** Whether some in the line have ended. */
  private hasGaps = false;
  /** Set while a place is free, and the line is short of a batch. */
  private timer: NodeJS.Timeout | undefined;
  private isDue = false;
  private readonly slices: Slices;
  /** The jobs of each place whose handler has not ended at once. */
  private readonly places = new Set<readonly HeldJob[]>();

  constructor(
    private readonly settings: Settings,
    private readonly handler: BatchHandler<unknown>,
    private readonly listener: JobListener,
  ) {
    this.slices = new Slices(settings.maxMessages, () => this.fill());
  }

  add(job: HeldJob): void {
    this.line.push(job);
  }

  fill(): void {
    const { batchSize, concurrency } = this.settings;
    if (this.hasGaps) this.line = this.line.filter(({ stage }) => stage === "waiting");
    this.hasGaps = false;
    while (!this.halted && this.running < concurrency && this.line.length > 0 && !this.slices.isSpent) {
      if (this.line.length < batchSize && !this.isDue) {
        this.waitForMore();
        break;
      }
      this.stopWaiting();
      const jobs = this.line.splice(0, batchSize);
      this.slices.spend(jobs.length);
      this.start(jobs);
      this.slices.checkTime();
    }
    if (this.line.length === 0) this.stopWaiting();
    if (this.slices.isSpent && this.running === 0) this.listener.sliceEnded();
  }

  end(job: HeldJob, verdict: Verdict): void {
    if (job.stage === "ended") return;
    this.hasGaps ||= job.stage === "waiting";
    job.stage = "ended";
    this.listener.ended(job, verdict);
  }

  checkTime(): void {
    // Each call of the handler has a timer of its own.
  }

  countHandlersOf(jobs: readonly HeldJob[]): number {
    if (jobs.length === 0) return 0;
    const given = new Set(jobs);
    return [...this.places].filter(
      (place) => place.some((job) => given.has(job)) && place.every((job) => job.stage === "ended" || given.has(job)),
    ).length;
  }

  followRate(): void {
    // The jobs of a batch start together, whatever the rate.
  }

  private waitForMore(): void {
    if (this.timer !== undefined) return;
    const { sinceMs, lease } = this.line[0] as HeldJob;
    const mostMs = sinceMs + lease.durationMs * MOST_WAIT_SHARE - performance.now();
    const startAnyway = (): void => {
      this.isDue = true;
      this.fill();
    };
    this.timer = setTimeout(startAnyway, Math.max(0, Math.min(this.settings.maxWaitMs, mostMs))).unref();
  }

  private stopWaiting(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.isDue = false;
  }

  /** A handler that gives no promise is done on return, with no promise made for it. */
  private start(jobs: HeldJob[]): void {
    this.running++;
    this.starts++;
    for (const job of jobs) job.stage = "running";
    // A call that runs out of time may go on, and must then have no say on the jobs.
    const failure = this.call(jobs, this.settings.timeoutMs !== Infinity);
    if (failure !== undefined) void this.follow(jobs, failure);
    else {
      this.conclude(jobs, undefined);
      this.running--;
    }
  }

  /** Takes out of `jobs` those that are not worth starting. With `standIns`, the handler gets jobs of its own. */
  private call(jobs: HeldJob[], standIns: boolean): Failure | Promise<Failure> {
    if (standIns) for (const job of jobs) job.makeStandIn();
    const invoke = (): Failure | Promise<Failure> => {
      let count = 0;
      for (const job of jobs) {
        if (job.interruption !== undefined) this.end(job, RELEASE);
        if (job.stage === "running") jobs[count++] = job;
      }
      jobs.length = count;
      if (count === 0) return undefined;
      return callBatch(this.handler, standIns ? jobs.map(({ shown }) => shown) : jobs, this.settings.timeoutMs);
    };
    const checks = this.decodeAll(jobs);
    return checks.length === 0 ? invoke() : Promise.all(checks).then(invoke);
  }

  /** Afresh for each call, since a handler may change its values. One that does not decode ends here, alone. */
  private decodeAll(jobs: readonly HeldJob[]): Promise<unknown>[] {
    const checks: Promise<unknown>[] = [];
    const refuse = (job: HeldJob, error: unknown): void => {
      this.listener.failed(job, error);
      this.end(job, verdictOn(error));
    };
    const check = (job: HeldJob, value: Promise<unknown>): Promise<void> =>
      value.then(
        (checked) => void job.show(checked),
        (error: unknown) => refuse(job, error),
      );
    for (const job of jobs) {
      try {
        const value = decode(this.settings.decode, job.lease.value);
        if (value instanceof Promise) checks.push(check(job, value));
        else job.show(value);
      } catch (error) {
        refuse(job, error);
      }
    }
    return checks;
  }

  /** Larger parts go first, so that most jobs are done before the search for a bad one is over. */
  private async follow(jobs: readonly HeldJob[], first: Failure | Promise<Failure>): Promise<void> {
    this.places.add(jobs);
    const failure = await first;
    this.listener.resumed();
    const untried = this.conclude(jobs, failure);
    if (untried.length > 0) this.listener.split(jobs, failure?.error);
    for (const half of untried) {
      // A handler that fails at once must not keep acks and extensions from leaving.
      await nextTurn();
      if (this.halted) for (const job of half) this.end(job, RELEASE);
      else untried.push(...this.conclude(half, await this.call(half, true)));
    }
    this.places.delete(jobs);
    this.running--;
    this.fill();
  }

  /** Ends the jobs whose fate a call has decided. Returns the rest in halves. */
  private conclude(jobs: readonly HeldJob[], failure: Failure): HeldJob[][] {
    // A handler that has seen one job's signal may have left the others undone too.
    const mayBeUndone = failure === undefined && jobs.some(({ shown }) => shown.mayHaveCutShort);
    const undecided: HeldJob[] = [];
    for (const job of jobs) {
      const { verdict } = job.shown;
      if (job.interruption !== undefined)
        this.end(job, (verdict ?? ACK).verb === "ack" && !failure && !mayBeUndone ? ACK : RELEASE);
      else if (verdict !== undefined) this.end(job, verdict);
      else if (failure === undefined) this.end(job, mayBeUndone ? RELEASE : ACK);
      else if (jobs.length > 1) undecided.push(job);
      else this.end(job, { verb: "retry", reason: reasonOf(failure.error) });
    }
    // With nothing left to split, no other event would tell of the error.
    const [first] = jobs;
    if (failure !== undefined && undecided.length === 0 && first !== undefined && first.interruption === undefined)
      this.listener.failed(first, failure.error);
    const middle = undecided.length >> 1;
    return [undecided.slice(0, middle), undecided.slice(middle)].filter(({ length }) => length > 0);
  }
}
