const MIB = 1024 * 1024;

/** What callers may ask of the server. docs/api.md lists these. Those that operators can change are in the configuration. */
export const LIMITS = {
  /** Inflated. Publish and links between replicas get `largeRequestBytes`; health and reflection, `smallRequestBytes`. */
  requestBytes: 8 * MIB,
  largeRequestBytes: 32 * MIB,
  smallRequestBytes: 64 * 1024,
  /** Bodies that are still arriving, all together. Small ones are always let in. */
  requestBytesInFlight: 256 * MIB,
  requestParts: 1_000_000,
  leaseIds: 100_000,
  maxMessages: 100_000,
  maxBytes: 1024 * MIB,
  workerIdChars: 256,
  errorChars: 1024,
  idleTimeoutMs: 24 * 3_600_000,
  receiveWaitMs: 5 * 60_000,
  unansweredSettles: 1000,
  /** Lease ids in a Settle stream's unanswered requests. */
  unansweredLeaseIds: 500_000,
  publishMessages: 100_000,
  publishBytesInFlight: 128 * MIB,
  pageSize: 1000,
  seekOffsets: 10_000,
} as const;
