import { range } from "../support/until.js";
import type { Chance } from "./chance.js";
import { FILTER } from "./kafka.js";
import type { Habit, WorkerPlan } from "./simulated-worker.js";
import type { QueuePlan, Setup } from "./stage.js";

const KIB = 1024;
const HABITS: readonly Habit[] = ["fails", "dawdles", "repeats", "reconnects", "dies", "limits"];

/** What a run may have, and how many runs have it. Most have few, so that what excuses one fault hides no other. */
const FEATURES = {
  // The set-up.
  queues: 0.2,
  partitions: 0.08,
  replicas: 0.5,
  tinyBudget: 0.25,
  smallMetadata: 0.12,
  deniedControl: 0.08,
  deniedState: 0.08,
  smallRecords: 0.25,
  // Policies.
  ordering: 0.45,
  rateLimit: 0.12,
  maxInFlight: 0.18,
  filter: 0.15,
  maxLease: 0.1,
  queueDelay: 0.06,
  // Messages and jobs.
  scheduled: 0.15,
  crowd: 0.03,
  scatter: 0.03,
  large: 0.15,
  gaps: 0.2,
  hanging: 0.4,
  poison: 0.25,
  delays: 0.15,
  rejects: 0.2,
  // Workers.
  smallMaxBytes: 0.2,
  receive: 0.15,
  releaseOnDisconnect: 0.12,
  fails: 0.4,
  dawdles: 0.3,
  repeats: 0.3,
  reconnects: 0.3,
  dies: 0.15,
  limits: 0.15,
  // Faults.
  stop: 0.45,
  join: 0.25,
  leave: 0.15,
  crash: 0.15,
  freeze: 0.08,
  expire: 0.08,
  cut: 0.1,
  blackHole: 0.05,
  flakyKafka: 0.2,
  outage: 0.05,
  election: 0.1,
  compaction: 0.1,
  retention: 0.08,
  expiry: 0.08,
  clockStep: 0.01,
  badDeadLetters: 0.12,
  stateCompaction: 0.2,
  stateDeleted: 0.03,
  stateCorrupt: 0.03,
  stateDenied: 0.03,
  stateSlow: 0.03,
  oldMember: 0.03,
  crashAtWrite: 0.1,
  // Operators.
  pause: 0.08,
  seek: 0.07,
  resolve: 0.08,
  update: 0.12,
  conflict: 0.03,
  create: 0.06,
  redrive: 0.07,
  read: 0.12,
};

/** "lastAttempts", which is only in a mix, has jobs that expire once and then hang in their last attempt. "runs" is added by `withRuns`. */
export type Feature = keyof typeof FEATURES | "lastAttempts" | "runs";

/** Features that are hard on a server when they meet, and that would seldom meet by chance. */
const MIXES: readonly (readonly Feature[])[] = [
  ["crowd", "tinyBudget", "stop"],
  ["large", "delays", "partitions", "queues"],
  ["large", "smallMaxBytes", "hanging"],
  ["replicas", "maxInFlight", "poison", "dies"],
  ["replicas", "partitions", "lastAttempts", "join"],
  ["replicas", "rateLimit", "join"],
  ["replicas", "maxInFlight", "hanging", "cut", "blackHole"],
  ["rejects", "badDeadLetters", "stop", "join"],
  ["crowd", "tinyBudget", "smallMetadata", "repeats", "receive", "stop", "join"],
  ["crowd", "tinyBudget", "smallMetadata", "repeats", "receive", "stop", "join", "deniedState"],
  ["scatter", "smallMetadata", "ordering", "tinyBudget", "stop", "crash", "crashAtWrite", "stateCompaction"],
  ["scatter", "smallMetadata", "replicas", "freeze", "expire", "stateSlow", "stateCompaction"],
  ["scatter", "smallMetadata", "crashAtWrite", "stateDeleted", "stateCorrupt", "stateDenied", "oldMember"],
  ["scatter", "smallMetadata", "ordering", "tinyBudget", "seek", "resolve", "retention", "compaction", "stop"],
  ["scatter", "scheduled", "smallMetadata", "ordering", "tinyBudget", "stop", "crash", "resolve"],
  ["scatter", "scheduled", "expiry", "ordering", "tinyBudget", "gaps", "stop", "crash", "stateCompaction"],
  ["scheduled", "delays", "expiry", "replicas", "join", "freeze", "crashAtWrite", "seek", "resolve"],
  ["scheduled", "delays", "expiry", "retention", "stateDeleted", "stateCorrupt", "stateDenied", "election"],
  ["scatter", "queueDelay", "scheduled", "tinyBudget", "smallMetadata", "update", "stop"],
  ["scheduled", "queueDelay", "clockStep", "ordering"],
  ["update", "hanging", "maxLease"],
  ["replicas", "create", "conflict"],
];

/** The judge cannot follow the times in checkpoints across a step of the clock, so staged tests have those with moves. */
const NOT_WITH_CLOCK_STEPS: readonly Feature[] = [
  ...(["replicas", "stop", "join", "leave", "crash", "freeze", "expire", "outage", "flakyKafka", "expiry"] as const),
  ...(["stateDeleted", "stateCorrupt", "stateDenied", "crashAtWrite", "seek", "update", "conflict", "create"] as const),
];

export interface Plan extends Setup {
  readonly features: ReadonlySet<Feature>;
  readonly replicas: number;
  readonly workers: readonly WorkerPlan[];
  /** The size of the large messages. */
  readonly largeBytes: number;
  readonly stormMs: number;
  /** When the workers start. Until then, messages and permits pile up. */
  readonly workersAtMs: number;
}

/** A run's whole set-up. */
export function drawPlan(chance: Chance): Plan {
  const mix = chance.happens(0.33) ? chance.pick(MIXES) : [];
  const richness = chance.pick(mix.length > 0 ? [0.2, 0.6] : [0.5, 1, 1, 1.6]);
  const drawn = (Object.keys(FEATURES) as (keyof typeof FEATURES)[]).filter((name) =>
    chance.happens(FEATURES[name] * richness),
  );
  const features = new Set([...mix, ...drawn]);
  if (features.has("create")) features.delete("deniedControl");
  if (features.has("deniedState")) for (const name of ["stateDenied", "stateSlow"] as const) features.delete(name);
  if (features.has("clockStep")) for (const name of NOT_WITH_CLOCK_STEPS) features.delete(name);
  const has = (feature: Feature) => features.has(feature);

  const queueCount = has("queues") ? chance.pick([2, 2, 3, 4]) : 1;
  const queues = range(queueCount).map((index) => drawQueue(chance, has, index, index === queueCount - 1));
  const tinyBudgets = has("crowd") ? [48, 48, 64, 64, 96, 1024] : [48, 64, 256];
  const maxBufferBytes = KIB * chance.pick(has("tinyBudget") ? tinyBudgets : [1024, 1024, 4096]);
  const largeBytes = Math.floor(maxBufferBytes * chance.pick([0.05, 0.22, 0.22, 0.5, 0.9]));
  const workers = range(chance.between(queueCount, Math.max(queueCount, chance.pick([1, 3, 5])))).map(
    (index): WorkerPlan => ({
      queue: queues[index % queueCount].name,
      maxMessages: has("crowd")
        ? chance.pick([50, 400, 3000])
        : chance.pick(has("scatter") ? [5, 20, 100] : [1, 2, 3, 5, 8, 8, 100]),
      ...(has("smallMaxBytes") && {
        maxBytes: chance.pick([1, 700, 2000, Math.floor(largeBytes * 0.8), largeBytes * 2]),
      }),
      leaseMs: chance.happens(0.4) ? chance.between(200, 1500) : undefined,
      usesReceive: has("receive") && chance.happens(0.6),
      releaseOnDisconnect: has("releaseOnDisconnect") && chance.happens(0.6),
      habits: HABITS.filter(has),
    }),
  );
  return {
    features,
    maxBufferBytes,
    metadataChars: has("smallMetadata") ? chance.pick([200, 200, 400]) : 4096,
    queues,
    replicas: has("replicas") ? chance.pick([2, 2, 3]) : 1,
    workers,
    largeBytes,
    stormMs: chance.pick([2000, 4000, 4000]),
    workersAtMs: chance.happens(has("rateLimit") ? 0.4 : 0.05) ? chance.between(1000, 9000) : 0,
  };
}

/** The same plan, but reads have stretches, traffic comes in torrents, and most workers take runs and ack spans. */
export function withRuns(plan: Plan, chance: Chance): Plan {
  const workers = plan.workers.map((worker) => ({
    ...worker,
    takesRuns: chance.happens(0.7),
    maxMessages: Math.max(worker.maxMessages, chance.pick([0, 0, 30, 100])),
  }));
  return { ...plan, workers, features: new Set([...plan.features, "runs"]) };
}

function drawQueue(chance: Chance, has: (feature: Feature) => boolean, index: number, isLast: boolean): QueuePlan {
  const uses = (feature: Feature) => has(feature) && (index === 0 || chance.happens(0.5));
  const leaseMs = chance.pick(has("crowd") ? [1500, 3000] : [300, 600, 1000, 1000, 3000]);
  const texts = {
    ordering: uses("ordering") ? chance.pick(["key", "key", "partition"]) : "none",
    lease: `${leaseMs}ms`,
    maxLease: uses("maxLease") ? `${leaseMs + chance.pick([0, 500, 2000])}ms` : "1h",
    maxAttempts: `${has("lastAttempts") ? 2 : chance.pick([0, 1, 2, 2, 3, 5])}`,
    outageBrake: `${chance.happens(0.5)}`,
    "backoff.initial": `${chance.pick([0, 20, 20, 300])}ms`,
    "backoff.max": `${chance.pick([300, 400, 1500])}ms`,
    rateLimit: `${uses("rateLimit") ? chance.pick(has("crowd") || has("scatter") ? [200, 1000] : [1, 1, 5, 20, 100]) : 0}`,
    maxInFlight: `${uses("maxInFlight") ? chance.pick(has("crowd") || has("scatter") ? [30, 200] : [1, 1, 2, 5]) : 0}`,
    ...(uses("queueDelay") && { delay: `${chance.pick([300, 2500, 7000])}ms` }),
    ...(uses("filter") && { filter: FILTER }),
  };
  const partitions = uses("partitions") ? chance.between(5, 24) : chance.pick([1, 2, 3, 3, 4]);
  return { name: `q${index}`, partitions, texts, isMadeByApi: isLast && has("create") };
}
