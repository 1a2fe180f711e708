import type { Stream } from "../core/lease/stream.js";
import type { Limit } from "../core/scheduling/permit-pool.js";
import type { Assignment } from "../log/log.js";
import type { Idle } from "./status/idle.js";
import type { Claim } from "./streams/claims.js";

/** What a queue needs from the replicas that it shares its partitions with. Even alone, its limits come from here. */
export interface Peering {
  /** Whether another replica is there to take this one's partitions. */
  readonly hasSuccessor: boolean;
  /** The streams on other replicas. */
  readonly remoteWorkers: number;
  /** Whether a replica that is stopping still has settlements to pass on. */
  readonly isForwarding: boolean;
  /** The limit that has used up this replica's permits, if one has. */
  readonly bindingLimit: Limit | undefined;
  limitsChanged(): void;
  assigned(assignment: Assignment): void;
  /** Takes a claim to the replica that owns its partition. False if there is none to take it to. */
  place(claim: Claim): boolean;
  /** One turn's leasing, here and from other owners. Returns when to be called again at the latest. */
  dispatch(nowMs: number, mayLease: boolean): number;
  /** A stream has ended. Leases that it was given and never sent are released. */
  streamClosed(stream: Stream, workerLeft: boolean): void;
  /** Why each other owner has nothing to give. */
  idleElsewhere(): Idle[];
  close(): void;
}
