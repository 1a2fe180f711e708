import type { Hold, Holder } from "../core/lease/hold.js";
import type { Grant } from "../core/lease/lease.js";
import type { LeaseRef } from "../core/lease/lease-id.js";
import type { Settlement, Verdict } from "../core/lease/settlement.js";
import type { Candidate } from "../core/partition/ready-messages.js";
import type { Limit } from "../core/scheduling/permit-pool.js";
import type { Plan, Situation } from "../core/scheduling/scheduler.js";
import type { StreamLine } from "../core/scheduling/stream-line.js";
import type { WorkerStream } from "../core/scheduling/worker-stream.js";
import type { Assignment } from "../log/log.js";
import type { QueueContext } from "./queue-context.js";
import type { Idle } from "./status/idle.js";

/** What a queue needs from the replicas that it shares its partitions with. Even alone, its permits come from here. */
export interface Peering {
  /** Whether another replica is there to take this one's partitions. */
  readonly hasSuccessor: boolean;
  /** Whether a replica that is stopping still has settlements to pass on. */
  readonly isForwarding: boolean;
  /** The limit that has used up this replica's permits. Undefined if that is not known. */
  readonly bindingLimit: Limit | undefined;
  /** Says so if it has less of the limits because another replica cannot be reached. */
  readonly limitShortfall: string | undefined;
  limitsChanged(): void;
  assigned(assignment: Assignment): void;
  /** Takes a claim to the replica that owns its partition. False if there is none to take it to. */
  place(hold: Hold, ref: LeaseRef): boolean;
  /** What the scheduler must know for this turn. */
  situation(nowMs: number): Omit<Situation, "mayLease">;
  /** Sends what the turn has asked of others and given to them. Returns when to be called again at the latest. */
  carryOut(plan: Plan, nowMs: number): number;
  /** A stream has ended. `unsent` are leases that no worker has seen, which are released. */
  streamClosed(stream: WorkerStream, unsent: readonly Grant[], workerLeft: boolean): void;
  /** Why each other owner has nothing to give. */
  idleElsewhere(): Idle[];
  close(): void;
}

/** What a queue lets its peering see and do. */
export interface LocalQueue {
  readonly context: QueueContext;
  /** Other replicas' streams join it while they have credit here. */
  readonly line: StreamLine;
  /** The streams that end at this replica. */
  countWorkers(): number;
  countLeases(nowMs: number): number;
  /** How many plain messages could be leased now, up to `most`, and what is set aside. */
  offer(most: number, nowMs: number): { readonly ready: number; readonly candidates: readonly Candidate[] };
  /** Whether its partitions are all in service, and none is on its way out. */
  isSettled(): boolean;
  /** `unsure` while this replica's membership of the group is in doubt. */
  owns(partition: string): "yes" | "no" | "unsure";
  settle(refs: readonly LeaseRef[], settlement: Settlement): Verdict[] | Promise<Verdict[]>;
  /** Finds a lease's owner, here or elsewhere. */
  claim(hold: Hold): void;
  expireHeldBy(holder: Holder): void;
  /** Why this replica's own partitions give nothing. */
  explainIdle(): Idle;
}
