import type { Ranked } from "../collections/heap.js";
import type { Taker } from "../lease/lease.js";
import type { Credit } from "./credit.js";

/** A worker's stream as the scheduler sees it, whether it ends at this replica or at another. */
export interface Stream extends Taker, Ranked {
  readonly credit: Credit;
  /** Whether a lease could be sent now. A worker that does not read is given nothing. */
  readonly isListening: boolean;
  /** Whether its leases have expired since it last settled one. It then gets only what no other stream has room for. */
  readonly isSilent: boolean;
  /** False while it waits for a message that is set aside. */
  readonly takesPlain: boolean;
}
