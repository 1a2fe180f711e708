export type Nack =
  | { readonly action: "retry"; readonly error: string; readonly delayMs?: number | undefined }
  | { readonly action: "reject"; readonly error: string }
  | { readonly action: "release" };

/** What a worker says of a lease. */
export type Settlement =
  | { readonly verb: "ack"; readonly waitForCommit: boolean }
  | { readonly verb: "nack"; readonly nack: Nack }
  /** Default: the queue's lease. */
  | { readonly verb: "extend"; readonly durationMs?: number | undefined };

/** Why a settlement failed, from the first step of its way to the last. These names travel between replicas. */
export type Refusal =
  | "invalid-id"
  | "denied"
  | "unknown-queue"
  | "not-owner"
  | "owner-unreachable"
  | "stale-epoch"
  | "leased-again"
  | "expired"
  | "finished"
  | "max-lease"
  | "checkpoint-full"
  | "not-committed";

/** What became of a settlement for one lease. Undefined for success. */
export type Verdict = Refusal | undefined;
