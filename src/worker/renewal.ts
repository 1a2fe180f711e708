import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import type { HeldJob } from "./held-job.js";
import type { SettleChannel } from "./settle-channel.js";

const MAX_RETRY_MS = 500;
const MIN_PATIENCE_MS = 1000;

type Lost = (job: HeldJob, why: string) => void;

/** Extends leases, each by its own length. A job whose extension may yet work is made due again soon; the others are `lost`. */
export function renew(channel: SettleChannel, jobs: readonly HeldJob[], lost: Lost): void {
  for (const durationMs of new Set(jobs.map(({ lease }) => lease.durationMs))) {
    const alike = jobs.filter(({ lease }) => lease.durationMs === durationMs);
    void extend(channel, alike, durationMs, lost);
  }
}

async function extend(channel: SettleChannel, jobs: readonly HeldJob[], durationMs: number, lost: Lost): Promise<void> {
  const leaseIds = jobs.map(({ lease }) => lease.id);
  const sentAtMs = performance.now();
  // The next does not wait for this one's answer, which may never be read.
  for (const job of jobs) job.renewAtMs = sentAtMs + durationMs / 3;
  const failures = await channel
    .send(
      {
        case: "extend",
        value: { $typeName: "sublet.v1.ExtendRequest", leaseIds, leaseDuration: durationFromMs(durationMs) },
      },
      Math.max(MIN_PATIENCE_MS, Math.ceil(durationMs / 4)),
    )
    .then(
      (list) => new Map(list.map((failure) => [failure.leaseId, failure])),
      () => undefined,
    );
  for (const job of jobs) {
    const failure = failures?.get(job.lease.id);
    if (failures === undefined || failure?.reason === LeaseFailureReason.UNAVAILABLE) {
      job.renewAtMs = Math.min(job.renewAtMs, performance.now() + Math.min(MAX_RETRY_MS, durationMs / 10));
      continue;
    }
    if (failure !== undefined) job.renewAtMs = Infinity;
    // After MAX_LEASE, the server says when the last stretch runs out.
    if (failure === undefined || failure.reason === LeaseFailureReason.MAX_LEASE)
      job.expiresAtMs = Math.max(job.expiresAtMs, sentAtMs + durationMs);
    else lost(job, failure.message);
  }
}
