/**
 * What a row waits for: to be read for the first time by this owner, its key, its retry time, only its payload, or its
 * scheduled time. Pages store these positions.
 */
export const ROW_STATES = ["unread", "parked", "delayed", "due", "scheduled"] as const;

export type RowState = (typeof ROW_STATES)[number];

export const MAX_ROW_ATTEMPTS = 2 ** 20 - 1;
export const MAX_ROW_TERMS_AGO = 2 ** 5 - 1;
export const MAX_ROW_SERIAL = 2 ** 16 - 1;

/** An open message that has no payload and no lease, and is bound for a worker. This is a copy of what `Rows` holds. */
export interface Row {
  readonly offset: number;
  readonly state: RowState;
  /** Its retry time, which may have passed. */
  readonly dueAtMs: number;
  /** On the wall clock, for one that is scheduled or unread, and has no retry time. Otherwise 0. */
  readonly scheduledAtMs: number;
  /** Whether an operator has let it go before its scheduled time. */
  readonly isWaived: boolean;
  readonly keyHash: number;
  readonly attempts: number;
  readonly hasExpired: boolean;
  /** Its last lease. A serial of 0 means that none is known. */
  readonly serial: number;
  readonly termsAgo: number;
  readonly wasNacked: boolean;
  /** Kept to the second. */
  readonly timestampMs: number;
  /** Perhaps cut short. */
  readonly error: string;
}

/** For a message that has had no attempt: scheduled if it has a time, and otherwise parked. */
export function firstRow(offset: number, keyHash: number, timestampMs: number, scheduledAtMs: number): Row {
  return {
    offset,
    state: scheduledAtMs > 0 ? "scheduled" : "parked",
    dueAtMs: -Infinity,
    scheduledAtMs,
    isWaived: false,
    keyHash,
    attempts: 0,
    hasExpired: false,
    serial: 0,
    termsAgo: 0,
    wasNacked: false,
    timestampMs,
    error: "",
  };
}
