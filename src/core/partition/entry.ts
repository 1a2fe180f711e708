import type { Ranked } from "../collections/heap.js";
import { LeaseIdWriter } from "../lease/lease-id.js";
import type { Stream } from "../lease/stream.js";
import type { Message } from "../message.js";
import type { KeyLine } from "./key-line.js";
import type { Ledger } from "./ledger.js";

/** Where an open message stands. Most states have a heap, whose order is given here. */
export enum State {
  /** Known from a checkpoint, and not yet read from the log. */
  Unread,
  /** Behind an earlier message of its key. */
  Parked,
  /** Free to go but not admitted to the checkpoint. By offset. */
  Fresh,
  /** Admitted, and back from a wait. First come, first served, so that keys take turns. */
  Resumed,
  /** Free to go once its payload has been fetched again. By offset. */
  Loading,
  /** Waits for a stream that holds nothing else. First come, first served. */
  Isolated,
  /** By deadline. */
  Leased,
  /** By retry time. */
  Delayed,
  /** Waits to be written to the dead-letter topic. First come, first served. */
  Doomed,
  /** Being written there. */
  Writing,
  Finished,
}

/** Stands for the term of a lease that a checkpoint's blanket only suggests. */
export const UNKNOWN_TERM = -1;

/** One open message. */
export class Entry implements Ranked {
  state = State.Unread;
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  /** Absent until it is read, and after it has been dropped to save memory. */
  payload: Message | undefined = undefined;
  timestampMs = -1;
  line: KeyLine | undefined = undefined;

  attempts = 0;
  /** Whether a lease on it has ever expired, which makes it a suspect of crashing its worker. */
  hasExpired = false;
  lastError = "";
  /** Set once it is bound for the dead-letter topic: how many writes have failed so far. */
  failedWrites: number | undefined = undefined;

  // The latest lease, live or not. Term 0 means that none is known.
  term = 0;
  serial = 0;
  wasNacked = false;
  holder: Stream | undefined = undefined;
  isHeld = false;
  /** Before its first lease, when it was read, if that is known. */
  leasedAtMs = Number.NaN;
  leasedBytes = 0;

  constructor(
    readonly ledger: Ledger,
    readonly offset: number,
  ) {}

  /** The id of its latest lease, which an earlier owner may have given. */
  get leaseId(): string {
    const { ledger, term } = this;
    const ids = term === ledger.lineage.term ? ledger.ids : new LeaseIdWriter({ ...ledger.scope, term });
    return ids.write(this.offset, this.serial);
  }
}
