import { DecodeError } from "./decode.js";
import type { HeldJob } from "./held-job.js";
import type { Verdict } from "./job.js";
import { reasonOf } from "./reason.js";

export interface JobListener {
  failed(job: HeldJob, error: unknown): void;
  /** A batch has failed, and its jobs are tried again in halves. */
  split(jobs: readonly HeldJob[], error: unknown): void;
  /** Nothing is running, and nothing starts before the next turn: a good moment to send verdicts. */
  sliceEnded(): void;
  /** A handler's promise has settled. It may have blocked for long before that, and another may be about to. */
  resumed(): void;
  ended(job: HeldJob, verdict: Verdict): void;
}

/** Calls the handler for a worker's jobs, and turns what it does into verdicts. */
export interface Runner {
  /** Handlers that are running. */
  readonly running: number;
  /** How often a place has been taken, since the start. */
  readonly starts: number;
  /** Nothing is started while this is set. */
  halted: boolean;
  add(job: HeldJob): void;
  /** Starts what it can. */
  fill(): void;
  /** Ends a job that is waiting, or stops waiting for the handler of one that is running. */
  end(job: HeldJob, verdict: Verdict): void;
  /** Called now and then for each job that is running. */
  checkTime(job: HeldJob, nowMs: number): void;
  /** How many of the running handlers have no other jobs than these. */
  countHandlersOf(jobs: readonly HeldJob[]): number;
  /** The queue's `rateLimit`, or 0. */
  followRate(perSecond: number): void;
}

/** How long a handler that has run out of time keeps its place after its signal. */
export const WIND_DOWN_MS = 5000;
export const ACK: Verdict = { verb: "ack" };
export const RELEASE: Verdict = { verb: "release" };

/** For what a handler or a decoder has thrown. */
export function verdictOn(error: unknown): Verdict {
  return { verb: DecodeError.is(error) ? "reject" : "retry", reason: reasonOf(error) };
}

export function timeIsUp(timeoutMs: number): string {
  return `the handler took longer than ${timeoutMs} ms`;
}
