import type { Leases } from "../cluster/settler.js";
import { LeaseIdReader, type LeaseRef } from "../core/lease/lease-id.js";
import type { Refusal, Settlement, Verdict } from "../core/lease/settlement.js";
import { LogError } from "../log/log-error.js";
import type { QueueSet } from "./queue-set.js";

/** In one call, with all that its spans stand for. */
export const MAX_SETTLED_LEASES = 100_000;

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
    let count = 0;
    for (const leaseId of leaseIds) {
      const ref = this.ids.read(leaseId);
      count += ref?.count ?? 1;
      if (count > MAX_SETTLED_LEASES)
        throw new LogError("invalid", `lease_ids must stand for at most ${MAX_SETTLED_LEASES} leases, spans included`);
      if (ref === undefined || (ref.count > 1 && settlement.verb !== "ack")) {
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
        const verdicts = mayWork(name) ? await this.settleIn(name, leases, settlement) : refuse(leases, "denied");
        verdicts.forEach((reason, index) => {
          if (reason !== undefined) failures.push({ leaseId: leases.ids[index] as string, reason });
        });
      }),
    );
    return failures;
  }

  private async settleIn(name: string, leases: Leases, settlement: Settlement): Promise<Verdict[]> {
    const queue = this.queues.byName.get(name) ?? (await this.queues.lookUp(name));
    if (queue === undefined) return refuse(leases, "unknown-queue");
    if (queue instanceof Error) return refuse(leases, "not-owner");
    const verdicts = await queue.runner.peers.settler.settle(leases, settlement);
    // A change of settings may have replaced the queue meanwhile. Every settlement is safe to repeat.
    const successor = this.queues.byName.get(name) ?? queue;
    if (successor === queue || !verdicts.some((each) => each === "not-owner" || each === "owner-unreachable"))
      return verdicts;
    return successor.runner.peers.settler.settle(leases, settlement);
  }
}

function refuse({ ids }: Leases, refusal: Refusal): Verdict[] {
  return ids.map(() => refusal);
}
