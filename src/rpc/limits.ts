const MIB = 1024 * 1024;

/** What callers may ask of the server. docs/api.md lists these, and a test holds it to them. */
export const LIMITS = {
  requestBytes: 32 * MIB,
  leaseIds: 100_000,
  maxMessages: 100_000,
  maxBytes: 1024 * MIB,
  workerIdChars: 256,
  errorChars: 1024,
  idleTimeoutMs: 24 * 3_600_000,
  receiveWaitMs: 5 * 60_000,
  unansweredSettles: 1000,
  publishMessages: 100_000,
  publishBytesInFlight: 128 * MIB,
  streamsPerConnection: 2000,
  streams: 20_000,
  connections: 10_000,
  headersMs: 10_000,
  bodyMs: 30_000,
} as const;
