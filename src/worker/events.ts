import type { ConnectError } from "@connectrpc/connect";
import type { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Job, Verdict } from "./job.js";
import { reasonOf } from "./reason.js";
import type { Names } from "./slips.js";

/** With no listener, `disconnected` (once in each outage), `failed`, `split`, `lost`, `stuck` and `unsettled` become process warnings. */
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
  /** The number of stuck handlers has changed, perhaps to 0. Those have lost their leases and go on, so they keep their places. */
  stuck: [event: { readonly stuck: number; readonly concurrency: number }];
  /** The server did not take a verdict. The message is not lost: it will be delivered again. */
  unsettled: [event: { readonly job: Job; readonly verb: Verdict["verb"]; readonly reason: string }];
  stopped: [];
}

export const EVENT_NAMES: Names = {
  known: ["connected", "disconnected", "idle", "failed", "split", "lost", "stuck", "unsettled", "stopped"],
  others: new Map([
    ["connect", "connected"],
    ["ready", "connected"],
    ["disconnect", "disconnected"],
    ["fail", "failed"],
    ["stalled", "stuck"],
    ["stop", "stopped"],
    ["close", "stopped"],
    ["closed", "stopped"],
  ]),
};

export interface WorkerStatus {
  readonly state: "running" | "paused" | "stopping" | "stopped";
  readonly connected: boolean;
  /** How verdicts travel at the moment. */
  readonly settling: "stream" | "unary";
  /** Handlers that are running. */
  readonly running: number;
  /** Those of them that have lost their leases and go on. */
  readonly stuck: number;
  /** Leases that are waiting, running or being settled. */
  readonly held: number;
  /** Verdicts that the server has confirmed, and leases that went wrong, since the start. */
  readonly counts: Readonly<Record<Verdict["verb"] | "lost" | "unsettled", number>>;
}

/** One line about an event. Text from messages and errors is quoted, so it cannot drive a terminal. */
export function describeJob({ topic, partition, offset, attempt }: Job, what: string, why: unknown): string {
  return `${topic}-${partition} offset ${offset}, attempt ${attempt}: ${what}: ${JSON.stringify(reasonOf(why))}`;
}

export function describeStuck({ stuck, concurrency }: WorkerEvents["stuck"][0]): string {
  if (stuck === 0) return "no handler is stuck any more";
  const effect = stuck === concurrency ? "takes no messages until one ends" : "takes fewer messages";
  return `${stuck} of ${concurrency} handlers still run after their leases were lost, so this worker ${effect}. A timeout would free their places`;
}
