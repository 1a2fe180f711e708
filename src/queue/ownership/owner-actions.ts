import type { LeaseRef, LeaseScope } from "../../core/lease/lease-id.js";
import type { Settlement, Verdict } from "../../core/lease/settlement.js";
import type { Resolution } from "../../core/partition/ledger.js";
import { type Place, partitionName } from "../../core/partition-id.js";
import { LogError } from "../../log/log-error.js";
import type { QueueContext } from "../queue-context.js";
import { type Committer, MAX_COMMIT_WAIT_MS } from "./committer.js";
import type { OwnedPartition } from "./owned-partition.js";

export interface ResolveRequest extends Place {
  readonly action: Resolution;
  readonly who: string;
}

/** What workers and operators say of single messages, applied to the partitions that this replica owns. */
export class OwnerActions {
  constructor(
    private readonly context: QueueContext,
    private readonly partitions: ReadonlyMap<string, OwnedPartition>,
    private readonly committer: Pick<Committer, "confirm">,
  ) {}

  /** It takes effect at once. Only `waitForCommit` gives a promise. */
  settle(refs: readonly LeaseRef[], settlement: Settlement): Verdict[] | Promise<Verdict[]> {
    const nowMs = this.context.clock.nowMs();
    const byScope = new Map<LeaseScope, OwnedPartition | undefined>();
    let owned: OwnedPartition | undefined;
    let verdicts: Verdict[];
    try {
      verdicts = refs.map((ref, index) => {
        if (index === 0 || ref.scope !== refs[index - 1]?.scope) {
          owned = byScope.get(ref.scope) ?? this.partitions.get(partitionName(ref.scope));
          byScope.set(ref.scope, owned);
        }
        return owned === undefined || owned.isLetGo ? "not-owner" : owned.ledger.settle(ref, settlement, nowMs);
      });
    } catch (error) {
      this.context.fail(error);
      return refs.map(() => "not-owner");
    }
    this.context.wake();
    if (settlement.verb !== "ack" || !settlement.waitForCommit) return verdicts;
    const owners = refs.map((ref, index) => (verdicts[index] === undefined ? byScope.get(ref.scope) : undefined));
    return this.awaitCommits(refs, owners, verdicts);
  }

  /** Fails with a LogError. A skip resolves once it is committed. */
  async resolve({ action, who, ...place }: ResolveRequest): Promise<void> {
    const name = partitionName(place);
    const owned = this.partitions.get(name);
    if (owned === undefined || owned.isLetGo)
      throw new LogError("unreachable", `${name} has no owner for now: try again`);
    const why = owned.ledger.resolve(place.offset, action, who, this.context.clock.nowMs());
    if (why !== undefined)
      throw new LogError("refused", `offset ${place.offset} of ${name} cannot be resolved: ${why}`);
    this.context.wake();
    if (action === "skip" && !(await this.committer.confirm(owned, place.offset, MAX_COMMIT_WAIT_MS)))
      throw new LogError("unreachable", "Kafka has not confirmed the skip: try again");
  }

  private async awaitCommits(
    refs: readonly LeaseRef[],
    owners: readonly (OwnedPartition | undefined)[],
    verdicts: readonly Verdict[],
  ): Promise<Verdict[]> {
    const highest = new Map<OwnedPartition, number>();
    owners.forEach((owned, index) => {
      const { offset, count } = refs[index] as LeaseRef;
      if (owned !== undefined) highest.set(owned, Math.max(highest.get(owned) ?? 0, offset + count - 1));
    });
    const unconfirmed = new Set<OwnedPartition | undefined>();
    await Promise.all(
      [...highest].map(async ([owned, offset]) => {
        if (!(await this.committer.confirm(owned, offset, MAX_COMMIT_WAIT_MS))) unconfirmed.add(owned);
      }),
    );
    return verdicts.map((verdict, index) => (unconfirmed.has(owners[index]) ? "not-committed" : verdict));
  }
}
