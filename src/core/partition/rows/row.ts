/**
 * What a row waits for: to be read for the first time by this owner, its key, its retry time, or only its payload.
 * Pages store these positions.
 */
export const ROW_STATES = ["unread", "parked", "delayed", "due"] as const;

export type RowState = (typeof ROW_STATES)[number];

export const MAX_ROW_ATTEMPTS = 2 ** 22 - 1;
export const MAX_ROW_TERMS_AGO = 2 ** 6 - 1;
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
  /** Its last lease. A serial of 0 means that none is known. */
  readonly serial: number;
  readonly termsAgo: number;
  readonly wasNacked: boolean;
  /** Kept to the second. */
  readonly timestampMs: number;
  /** Perhaps cut short. */
  readonly error: string;
}
