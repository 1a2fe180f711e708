import type { Ranked } from "../collections/heap.js";
import type { Hold, Risk } from "../lease/hold.js";
import type { Nack } from "../lease/settlement.js";
import type { Message } from "../message.js";
import type { KeyLine } from "./key-line.js";

/** Where an open message stands. A time that a state waits for is the message's `rank`. */
export type State =
  /** In no lane: it is known from a checkpoint and not read yet, or is about to be offered. */
  | { readonly kind: "unread" }
  /** Waits for its key. */
  | { readonly kind: "parked" }
  /** Free to go, and not yet admitted to the checkpoint. */
  | { readonly kind: "fresh" }
  /** Free to go, admitted, and back from a wait. */
  | { readonly kind: "ready" }
  /** Goes on once its payload has been fetched again. */
  | { readonly kind: "loading" }
  /** Free to go, but only to some streams, because of its size or its risk. Its `rank` says since when. */
  | { readonly kind: "set-aside"; readonly risk: Risk }
  /** Until its `rank`. It has no hold while its worker's stream is not known. */
  | { readonly kind: "leased"; readonly hold: Hold | undefined }
  /**
   * Under an earlier owner's lease range, until its `rank`. Whoever has spoken for it with the newest lease id is
   * taken for its holder. That may be wrong, so their `nack` waits until the range ends.
   */
  | { readonly kind: "maybe-leased"; readonly hold: Hold | undefined; readonly nack: Nack | undefined }
  /** Until its `rank`. */
  | { readonly kind: "delayed" }
  /** The same before its first attempt, and on the wall clock. It is admitted. */
  | { readonly kind: "scheduled" }
  | { readonly kind: "awaiting-dead-letter" }
  | { readonly kind: "writing-dead-letter" }
  | { readonly kind: "finished" };

export const UNREAD: State = { kind: "unread" };
export const PARKED: State = { kind: "parked" };
export const FRESH: State = { kind: "fresh" };
export const READY: State = { kind: "ready" };
export const LOADING: State = { kind: "loading" };
export const DELAYED: State = { kind: "delayed" };
export const SCHEDULED: State = { kind: "scheduled" };
export const AWAITING_DEAD_LETTER: State = { kind: "awaiting-dead-letter" };
export const WRITING_DEAD_LETTER: State = { kind: "writing-dead-letter" };
export const FINISHED: State = { kind: "finished" };

/** Where a message goes when it has nothing more to wait for. */
export type Fate = { readonly kind: "worker" } | { readonly kind: "dead-letter"; readonly refusedWrites: number };

export const TO_WORKER: Fate = { kind: "worker" };
export const TO_DEAD_LETTER: Fate = { kind: "dead-letter", refusedWrites: 0 };

/** One message that is not finished. None leaves this folder, and only `OpenMessages` changes its first five fields. */
export class OpenMessage implements Ranked {
  state = UNREAD;
  fate = TO_WORKER;
  /** Absent until it is read, and after it has been dropped to save memory. */
  payload: Message | undefined = undefined;
  /** Its size, once it has been read. */
  bytes = 0;
  lastError = "";

  /** From when its age counts: its timestamp, or its scheduled time once that has come. */
  timestampMs = -1;
  /** Whether its scheduled time has yet to be looked at, has come, or has been waived by an operator. */
  timing: "unchecked" | "due" | "waived" = "unchecked";
  line: KeyLine | undefined = undefined;
  attempts = 0;
  /** Whether a lease on it has ever expired, which makes it a suspect of crashing its worker. */
  hasExpired = false;

  // Its latest lease, live or not. Term 0 means that none is known.
  term = 0;
  serial = 0;
  wasNacked = false;
  /** When that lease began. Before its first, when it was read, or -1. */
  sinceMs = -1;

  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;

  constructor(readonly offset: number) {}

  /** Whether a worker has it, or may have. */
  get isLeased(): boolean {
    return this.state.kind === "leased" || this.state.kind === "maybe-leased";
  }

  get hold(): Hold | undefined {
    const { state } = this;
    return state.kind === "leased" || state.kind === "maybe-leased" ? state.hold : undefined;
  }
}
