import type { AckRequest } from "../../gen/sublet/v1/dispatch_pb.js";
import { RawLease } from "../wire/raw-lease.js";
import { runLeaseId } from "../wire/run-ids.js";
import { RunLease } from "../wire/run-lease.js";
import type { HeldJob } from "./held-job.js";

export interface Acks {
  readonly request: AckRequest;
  /** For each id that stands for several jobs: where those start in the list, and end. */
  readonly spans: ReadonlyMap<string, readonly [from: number, to: number]>;
}

/** With `joins`, neighbours of a run that follow each other in `jobs` share one id. */
export function toAcks(jobs: readonly HeldJob[], waitForCommit: boolean, joins: boolean): Acks {
  const leaseIds: string[] = [];
  const encoded: RawLease[] = [];
  const spans = new Map<string, [number, number]>();
  for (let from = 0, to = 1; from < jobs.length; from = to++) {
    const { lease } = jobs[from] as HeldJob;
    if (lease instanceof RawLease) {
      encoded.push(lease);
      continue;
    }
    const { idPrefix, offset } = lease;
    for (; joins && to < jobs.length; to++) {
      const next = (jobs[to] as HeldJob).lease;
      if (!(next instanceof RunLease) || next.offset !== offset + to - from || next.idPrefix !== idPrefix) break;
    }
    const id = runLeaseId(idPrefix, offset, to - from);
    leaseIds.push(id);
    if (to - from > 1) spans.set(id, [from, to]);
  }
  const $unknown = encoded.length === 0 ? undefined : [RawLease.encodeIds(encoded)];
  return { request: { $typeName: "sublet.v1.AckRequest", leaseIds, waitForCommit, $unknown }, spans };
}
