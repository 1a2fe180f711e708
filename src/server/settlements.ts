import { LeaseIdReader, type LeaseRef } from "../core/lease/lease-id.js";
import type { Refusal, Settlement } from "../core/lease/settlement.js";
import type { QueueSet } from "./queue-set.js";

export interface LeaseFailure {
  readonly leaseId: string;
  readonly reason: Refusal;
}

/**
 * The one way of an ack, a nack or an extension. Here its ids are decoded and sorted by queue. Each queue's `Settler`
 * then finds their owners, and the owner's ledger applies it.
 */
export class Settlements {
  private readonly ids = new LeaseIdReader();

  constructor(private readonly queues: Pick<QueueSet, "byName" | "lookUp">) {}

  async settle(
    leaseIds: readonly string[],
    settlement: Settlement,
    mayWork: (queue: string) => boolean,
  ): Promise<LeaseFailure[]> {
    const failures: LeaseFailure[] = [];
    const byQueue = new Map<string, { readonly ids: string[]; readonly refs: LeaseRef[] }>();
    let last: { readonly name: string; readonly ids: string[]; readonly refs: LeaseRef[] } | undefined;
    for (const leaseId of leaseIds) {
      const ref = this.ids.read(leaseId);
      if (ref === undefined) {
        failures.push({ leaseId, reason: "invalid-id" });
        continue;
      }
      const name = ref.scope.queue;
      if (last?.name !== name) {
        last = { name, ...(byQueue.get(name) ?? { ids: [], refs: [] }) };
        byQueue.set(name, last);
      }
      last.ids.push(leaseId);
      last.refs.push(ref);
    }
    await Promise.all(
      [...byQueue].map(async ([name, leases]) => {
        const queue = mayWork(name) ? (this.queues.byName.get(name) ?? (await this.queues.lookUp(name))) : "denied";
        const verdicts =
          queue === "denied" || queue === undefined || queue instanceof Error
            ? leases.ids.map(
                (): Refusal => (queue === "denied" ? queue : queue === undefined ? "unknown-queue" : "not-owner"),
              )
            : await queue.runner.peers.settler.settle(leases, settlement);
        verdicts.forEach((reason, index) => {
          if (reason !== undefined) failures.push({ leaseId: leases.ids[index] as string, reason });
        });
      }),
    );
    return failures;
  }
}
