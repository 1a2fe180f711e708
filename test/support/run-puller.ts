import { onTestFinished } from "vitest";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { ackInSpans, leasesIn } from "../simulation/runs.js";
import type { ServerProcess } from "./server-process.js";

/** A worker on the generated client that asks for runs, and acks in spans what `acks` allows. */
export class RunPuller {
  readonly leases: Lease[] = [];
  readonly inRuns = new Set<Lease>();
  readonly lost: string[] = [];
  private readonly abort = new AbortController();

  constructor(
    { dispatch }: ServerProcess,
    request: { queue: string; maxMessages: number },
    acks = (_lease: Lease, _isInRun: boolean) => true,
  ) {
    onTestFinished(() => this.stop());
    const read = async () => {
      for await (const response of dispatch.pull({ ...request, acceptRuns: true }, { signal: this.abort.signal })) {
        const leases = leasesIn(response);
        this.leases.push(...leases);
        this.lost.push(...response.lostLeaseIds);
        for (const lease of leases.slice(response.leases.length)) this.inRuns.add(lease);
        const ids = leases.filter((lease) => acks(lease, this.inRuns.has(lease))).map(({ id }) => id);
        if (ids.length > 0) await ackInSpans(ids, (leaseIds) => dispatch.ack({ leaseIds }));
      }
    };
    // A stream that ends early shows in what the test waits for.
    read().catch(() => undefined);
  }

  stop() {
    this.abort.abort();
  }
}
