import type { ConnectError } from "@connectrpc/connect";
import type { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Job, Verdict } from "./job.js";
import { reasonOf } from "./runner.js";

/** With no listener, `disconnected` (once in each outage), `failed`, `split`, `lost` and `unsettled` become process warnings. */
export interface WorkerEvents {
  connected: [];
  disconnected: [event: { readonly error: ConnectError; readonly retryInMs: number }];
  /** The server has nothing for this worker, and says why. */
  idle: [event: { readonly reason: IdleReason; readonly detail: string }];
  /** The handler threw or ran out of time, or the value did not decode. */
  failed: [event: { readonly job: Job; readonly error: unknown }];
  /** A batch's handler threw or ran out of time, and its jobs are tried again in halves. */
  split: [event: { readonly jobs: readonly Job[]; readonly error: unknown }];
  /** The lease of a running job has ended, so its message may go to another worker. */
  lost: [event: { readonly job: Job; readonly reason: string }];
  /** The server did not take a verdict. The message is not lost: it will be delivered again. */
  unsettled: [event: { readonly job: Job; readonly verb: Verdict["verb"]; readonly reason: string }];
  stopped: [];
}

export interface WorkerStatus {
  readonly state: "running" | "paused" | "stopping" | "stopped";
  readonly connected: boolean;
  /** How verdicts travel at the moment. */
  readonly settling: "stream" | "unary";
  /** Handlers that are running. */
  readonly running: number;
  /** Leases that are waiting, running or being settled. */
  readonly held: number;
  /** Verdicts that the server has confirmed, and leases that went wrong, since the start. */
  readonly counts: Readonly<Record<Verdict["verb"] | "lost" | "unsettled", number>>;
}

/** One line about an event. Text from messages and errors is quoted, so it cannot drive a terminal. */
export function describeJob({ topic, partition, offset, attempt }: Job, what: string, why: unknown): string {
  return `${topic}-${partition} offset ${offset}, attempt ${attempt}: ${what}: ${JSON.stringify(reasonOf(why))}`;
}
