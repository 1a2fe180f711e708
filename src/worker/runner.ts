import type { HeldJob, Verdict } from "./job.js";

export interface JobListener {
  failed(job: HeldJob, error: unknown): void;
  /** A batch has failed, and its jobs are tried again in halves. */
  split(jobs: readonly HeldJob[], error: unknown): void;
  /** Nothing is running, and nothing starts before the next turn: a good moment to send verdicts. */
  sliceEnded(): void;
  ended(job: HeldJob, verdict: Verdict): void;
}

/** Calls the handler for a worker's jobs, and turns what it does into verdicts. */
export interface Runner {
  /** Handlers that are running. */
  readonly running: number;
  /** Nothing is started while this is set. */
  halted: boolean;
  add(job: HeldJob): void;
  /** Starts what it can. */
  fill(): void;
  /** Ends a job that is waiting. */
  end(job: HeldJob, verdict: Verdict): void;
  /** Called now and then for each job that is running. */
  checkTime(job: HeldJob, nowMs: number): void;
}

/** How long a handler that has run out of time keeps its place after its signal. */
export const WIND_DOWN_MS = 5000;
export const ACK: Verdict = { verb: "ack" };
export const RELEASE: Verdict = { verb: "release" };
const MIN_SLICE_JOBS = 32;

/**
 * Lets half of a worker's window start in one turn of the event loop. Quick jobs would otherwise all run before any
 * ack left, and the worker and the server would take turns waiting for each other.
 */
export class Slices {
  private readonly size: number;
  private started = 0;

  constructor(
    window: number,
    private readonly next: () => void,
  ) {
    this.size = Math.max(MIN_SLICE_JOBS, Math.ceil(window / 2));
  }

  get isSpent(): boolean {
    return this.started >= this.size;
  }

  spend(jobs: number): void {
    if (this.started === 0) setImmediate(() => this.renew());
    this.started += jobs;
  }

  private renew(): void {
    this.started = 0;
    this.next();
  }
}

export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function timeIsUp(timeoutMs: number): string {
  return `the handler took longer than ${timeoutMs} ms`;
}
