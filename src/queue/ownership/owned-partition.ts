import type { Checkpoint } from "../../core/checkpoint/checkpoint.js";
import type { Ledger } from "../../core/partition/ledger.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import type { TopicIdentity, Watermarks } from "../../log/log.js";

/**
 * - `opening`: its term has not been committed yet, so nothing is read or leased.
 * - `active`: in service.
 * - `unverified`: membership broke, and another server may have had it. It is kept, leases and
 *   all, until the stored checkpoint tells.
 * - `leaving`: out of service, with its last checkpoint still to be committed.
 * - `gone`: let go.
 */
export type Phase = "opening" | "active" | "unverified" | "leaving" | "gone";

/** One partition in this server's hands, for one term. */
export class Holding implements PartitionId {
  readonly topic: string;
  readonly partition: number;
  readonly name: string;
  phase: Phase = "opening";
  /** The offset that Kafka last confirmed. */
  committedOffset: number | undefined;
  /** Whether that commit says that the control topic is in use. */
  committedControlInUse = false;
  /** From the latest read that succeeded. */
  marks: Watermarks | undefined;
  /** The election under which all that the ledger knows was read. */
  leaderEpoch: number | undefined;
  /** See `Suspects`. */
  isSuspect = false;
  /** Set while leaving. */
  lastCheckpoint: Checkpoint | undefined;

  constructor(
    readonly ledger: Ledger,
    /** Replaced if the topic gains an id. */
    public source: TopicIdentity,
  ) {
    this.topic = ledger.topic;
    this.partition = ledger.partition;
    this.name = partitionName(ledger);
  }
}
