import { seeded } from "../support/until.js";

export const QUEUE = "jobs";
/** A second queue, with one partition and one worker. Thousands of its messages stay open through all the rounds. */
export const SPILLING_QUEUE = "spilling";
export const QUEUES = [QUEUE, SPILLING_QUEUE] as const;
export type Queue = (typeof QUEUES)[number];
export const REPLICAS = 3;
export const WORKERS = 4;
export const LEASE_MS = 6000;
export const SESSION_MS = 4000;
export const REJECT_ERROR = "the job can never succeed";
/** The headers by which a message tells a worker to reject it, to run until a time, or to nack it with a long delay. */
export const HEADERS = { reject: "reject", runUntilMs: "run-until-ms", putOff: "put-off" };
/** Longer than a dead replica takes to be replaced, so that a new owner which forgot a delay is caught. */
export const DELAYS_MS = [10_000, 15_000, 20_000];

export const FAULTS = [
  "clean stop",
  "replica killed",
  "worker killed",
  "broker killed",
  "short freeze",
  "long freeze",
  "links cut",
] as const;
export type Fault = (typeof FAULTS)[number];

export type Setup = ReturnType<typeof setupOf>;

export const picker =
  (random: () => number) =>
  <const T>(choices: readonly T[]) =>
    choices[Math.floor(random() * choices.length)];

/** All that a seed decides about the queue, its messages and its workers. */
export function setupOf(seed: number) {
  const pick = picker(seeded(seed));
  return {
    ordering: pick(["none", "key", "key", "partition"]),
    partitions: pick([1, 3, 6, 12, 24]),
    keys: pick([50, 2000]),
    /** For both queues. */
    maxBufferBytes: pick(["2MiB", "8MiB", "128MiB"]),
    maxAttempts: pick([0, 2, 3, 5]),
    rateLimit: pick([0, 0, 300]),
    maxInFlight: pick([0, 0, 8, 40]),
    /** Most messages are from empty up to this size. */
    usualBytes: pick([10, 200, 4000]),
    /** About one a second has this size. */
    largeBytes: pick([5000, 100_000, 400_000]),
    /** All workers' leases together still fit in one checkpoint, where each can be told from a stale one. */
    maxMessages: pick([5, 20, 60]),
    maxBytes: pick([50_000, 500_000, 16 * 2 ** 20]),
  };
}

/** The spilling queue's set-up. It has no limits, which would keep its backlog from going out in time. */
export function spillingSetupOf(seed: number): Setup {
  const limits = { maxAttempts: 0, rateLimit: 0, maxInFlight: 0, maxMessages: 60, maxBytes: 500_000 } as const;
  return { ...setupOf(seed), ordering: "key", partitions: 1, ...limits };
}

/** A flow that the workers can keep up with, so that a round ends soon after its fault. */
export function messagesPerSecond(setup: Setup) {
  const lines = { none: Infinity, key: setup.keys / 3, partition: setup.partitions }[setup.ordering];
  const places = WORKERS * Math.min(setup.maxMessages, setup.maxBytes / setup.usualBytes);
  const atOnce = Math.min(lines, places, setup.maxInFlight || Infinity);
  return Math.ceil(Math.min(1500, atOnce * 15, (setup.rateLimit || Infinity) * 0.6));
}

/** `laps` laps in the seed's order, each with every fault once and a second clean stop. */
export function faultsOf(seed: number, laps: number): Fault[] {
  const random = seeded(~seed);
  const lap = () =>
    [...FAULTS, "clean stop" as const]
      .map((fault) => ({ fault, place: random() }))
      .sort((a, b) => a.place - b.place)
      .map(({ fault }) => fault);
  return Array.from({ length: laps }, lap).flat();
}

export function parseSeed(text: string) {
  if (!/^\d{1,9}$/.test(text)) throw new Error(`a seed is a whole number of up to 9 digits, not "${text}"`);
  return Number(text);
}
