/**
 * What a row waits for: to be read for the first time by this owner, its key, its retry time, or only its payload.
 * Pages store these positions.
 */
export const ROW_STATES = ["unread", "parked", "delayed", "due"] as const;

export type RowState = (typeof ROW_STATES)[number];

export const MAX_ROW_ATTEMPTS = 2 ** 28 - 1;
export const MAX_ROW_SERIAL = 2 ** 16 - 1;

/** An open message that has no payload and no lease, and is bound for a worker. This is a copy of what `Rows` holds. */
export interface Row {
  readonly offset: number;
  readonly state: RowState;
  /** Its retry time, which may have passed. */
  readonly dueAtMs: number;
  readonly keyHash: number;
  readonly attempts: number;
  readonly hasExpired: boolean;
  /** Of its last lease, if that was given in this term. Otherwise 0. */
  readonly serial: number;
  readonly wasNacked: boolean;
  /** Kept to the second. */
  readonly timestampMs: number;
  /** Perhaps cut short. */
  readonly error: string;
}
