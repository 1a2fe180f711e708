import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import type { HeldJob } from "./job.js";
import type { SettleChannel } from "./settle-channel.js";

const MAX_RETRY_MS = 500;

/** Extends leases in one request. A job whose extension may yet work is made due again soon; the others are `lost`. */
export async function renew(
  channel: SettleChannel,
  jobs: readonly HeldJob[],
  lost: (job: HeldJob, why: string) => void,
): Promise<void> {
  const durationMs = (jobs[0] as HeldJob).lease.durationMs;
  const leaseIds = jobs.map(({ lease }) => lease.id);
  const sentAtMs = performance.now();
  for (const job of jobs) job.renewAtMs = Infinity;
  const failures = await channel
    .send({
      case: "extend",
      value: { $typeName: "sublet.v1.ExtendRequest", leaseIds, leaseDuration: durationFromMs(durationMs) },
    })
    .then(
      (list) => new Map(list.map((failure) => [failure.leaseId, failure])),
      () => undefined,
    );
  for (const job of jobs) {
    const failure = failures?.get(job.lease.id);
    if (failures === undefined || failure?.reason === LeaseFailureReason.UNAVAILABLE) {
      job.renewAtMs = performance.now() + Math.min(MAX_RETRY_MS, durationMs / 10);
    } else if (failure === undefined) job.renewed(sentAtMs);
    // The server says when this last stretch runs out.
    else if (failure.reason === LeaseFailureReason.MAX_LEASE) job.expiresAtMs = sentAtMs + durationMs;
    else lost(job, failure.message);
  }
}
