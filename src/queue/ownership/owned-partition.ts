import type { Ledger } from "../../core/partition/ledger.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import type { TopicIdentity, Watermarks } from "../../log/log.js";
import { Exposure } from "../retention/exposure.js";

/**
 * - `opening`: its term has not been committed yet, so nothing is read or leased.
 * - `active`: in service.
 * - `unverified`: membership broke, and another server may have had it. It is kept, leases and
 *   all, until the stored checkpoint tells.
 * - `closing`: it gives no new lease, and waits for its dead letters to be written.
 * - `leaving`: its ledger is closed, and its last checkpoint is still to be committed.
 * - `gone`: let go.
 */
export type Phase = "opening" | "active" | "unverified" | "closing" | "leaving" | "gone";

/** One partition in this server's hands, for one term. */
export class OwnedPartition implements PartitionId {
  readonly topic: string;
  readonly partition: number;
  readonly name: string;
  /** The offset that Kafka last confirmed. */
  committedOffset: number | undefined;
  /** Whether that commit says that the control topic is in use. */
  committedControlInUse = false;
  /** From the latest read that succeeded. */
  marks: Watermarks | undefined;
  /** The election under which all that the ledger knows was read. */
  leaderEpoch: number | undefined;
  readonly exposure = new Exposure();
  /** See `Suspects`. */
  isSuspect = false;
  private current: Phase = "opening";

  constructor(
    readonly ledger: Ledger,
    /** Replaced if the topic gains an id. */
    public source: TopicIdentity,
  ) {
    this.topic = ledger.topic;
    this.partition = ledger.partition;
    this.name = partitionName(ledger);
  }

  get phase(): Phase {
    return this.current;
  }

  /** Whether it answers for no message any more. One that closes before its term is committed may be another server's by now. */
  get isLetGo(): boolean {
    return this.current === "leaving" || (this.current === "closing" && this.committedOffset === undefined);
  }

  /** Whether the log may have more than has been read. */
  get hasUnread(): boolean {
    return this.marks === undefined || this.ledger.intake.position < this.marks.stableOffset;
  }

  enter(phase: Phase): void {
    this.current = phase;
    this.ledger.serve(phase === "active");
  }
}
