import { finishedRoomBytes, MAX_CHECKPOINT_CHARS } from "./checkpoint/checkpoint.js";
import { Heap } from "./collections/heap.js";
import { Timings } from "./histogram.js";
import type { Stream } from "./lease/stream.js";
import { Usage } from "./memory/usage.js";
import type { Entry } from "./partition/entry.js";
import type { Ledger } from "./partition/ledger.js";
import type { Policy } from "./policy.js";

export interface Outcomes {
  acked: number;
  nacked: number;
  expired: number;
  deadLettered: number;
  filtered: number;
  missed: number;
  skipped: number;
}

/** What the partitions of one queue share. */
export class Board {
  readonly usage = new Usage();
  readonly outcomes: Outcomes = {
    acked: 0,
    nacked: 0,
    expired: 0,
    deadLettered: 0,
    filtered: 0,
    missed: 0,
    skipped: 0,
  };
  readonly timings = new Timings();
  rebalances = 0;
  paused = false;
  /** About how many messages wait for nothing but a worker, read or not. It only sizes the workers' shares. */
  plenty = 0;
  /** Partitions that may have a message for a worker, in turn. */
  readonly runnable = new Heap<Ledger>();
  /** Partitions that have changed since their last checkpoint was taken. */
  readonly changed = new Set<Ledger>();
  /** Streams that have lost a lease because its message turned out to be gone from the log. */
  readonly relieved = new Set<Stream>();
  readonly leased = new Heap<Entry>();
  readonly delayed = new Heap<Entry>();
  readonly isolated = new Heap<Entry>();
  readonly doomed = new Heap<Entry>();
  private chars = MAX_CHECKPOINT_CHARS;
  private roomBytes = finishedRoomBytes(MAX_CHECKPOINT_CHARS);
  private tickets = 0;

  constructor(
    readonly queue: string,
    /** All of it but `ordering` may change while the queue runs. */
    public policy: Policy,
    /** Its messages have been through the queue before, so neither the filter nor key order applies. */
    readonly redriveTopic = "",
  ) {}

  /** The longest commit metadata that Kafka is believed to take. */
  get checkpointChars(): number {
    return this.chars;
  }

  set checkpointChars(chars: number) {
    this.chars = chars;
    this.roomBytes = finishedRoomBytes(chars);
  }

  get finishedRoomBytes(): number {
    return this.roomBytes;
  }

  /** A rank behind all that were given before. */
  nextTicket(): number {
    return ++this.tickets;
  }
}
