import type { Fault, Setup } from "./setup.js";

/** All processes of one machine share the monotonic clock, so their notes merge into one story. */
export const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

export interface Place {
  readonly partition: number;
  readonly offset: number;
}

export interface Produced extends Place {
  readonly key: string | null;
  /** Of its key, value and headers. */
  readonly bytes: number;
  /** Whether every worker rejects it. */
  readonly poison: boolean;
}

export interface SeenLease extends Place {
  readonly id: string;
  readonly bytes: number;
  readonly durationMs: number;
}

/** What a worker saw or was about to say, or what Kafka had committed. */
export type Note =
  /** `spilled`: the commit says that the partition's state is in the state topic. */
  | { kind: "commits"; offsets: number[]; spilled?: boolean }
  | { kind: "opened"; stream: string; replica: number; heldIds: string[] }
  | { kind: "leased"; stream: string; leases: SeenLease[] }
  /** The server has told the stream that these have ended. */
  | { kind: "lost"; ids: string[] }
  /** The worker asks for another attempt: it nacks these, or lets them expire. */
  | { kind: "givingBack"; ids: string[] }
  /** The server has taken a nack with this delay. */
  | { kind: "delayed"; ids: string[]; delayMs: number }
  | { kind: "extending" | "extended" | "rejecting" | "rejected" | "acking"; ids: string[] }
  | { kind: "acked"; ids: string[]; answer: "refused" | "taken" | "committed" };

export interface Span {
  readonly fromMs: number;
  readonly untilMs: number;
}

/** What a fault excuses. It never applies to the messages of another round. */
export interface Excuses {
  /** The owner of these partitions may have forgotten the leases, acks and rejects that it had by `untilMs`. */
  readonly forgetting?: Span & { readonly partitions: readonly number[] };
  /** A frozen replica may pass on leases that it was given, or gave, before it froze, however old they are by now. */
  readonly frozen?: Span & { readonly replica: number; readonly partitions: readonly number[] };
  /** A dead letter's write may have ended in doubt. */
  readonly writesInDoubt?: Span;
}

export interface Round {
  readonly fault: Fault;
  readonly fromMs: number;
  /** In offset order within each partition. */
  readonly messages: Produced[];
  excuses: Excuses;
}

export interface Letter extends Place {
  readonly atMs: number;
  readonly attempts: number;
  readonly error: string;
}

/** What happened to one queue. */
export interface Story {
  readonly setup: Setup;
  readonly rounds: readonly Round[];
  /**
   * For the spilling queue, its messages in offset order. They belong to no one round, so the faults of all rounds
   * bear on them.
   */
  readonly lasting?: readonly Produced[];
  readonly notes: readonly (Note & { atMs: number })[];
  readonly letters: readonly Letter[];
}
