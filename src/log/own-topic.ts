import type { Log, TopicSettings, TopicSpec } from "./log.js";
import { asLogError, LogError } from "./log-error.js";
import type { Surroundings } from "./surroundings.js";

/** A topic that Sublet makes for itself. */
export interface OwnTopic {
  readonly name: string;
  /**
   * `messages` keeps copies of its sources' messages for ever, and `state` keeps the last value of each key. So does
   * `churn`, whose keys soon go, and which is therefore compacted often. It has copies of messages too.
   */
  readonly holds: "messages" | "state" | "churn";
  readonly partitionCount?: number | undefined;
  /** It is as durable as the most durable of these. */
  readonly sources: readonly string[];
}

export const DEFAULT_MESSAGE_BYTES = 1024 * 1024 + 12;
/** Room for the headers that a copy gains, and for a source message that only fitted compressed. */
const EXTRA_MESSAGE_KIB = [1024, 256, 64, 16, 0];
const RETENTION_DAYS = [3650, 365, 90, 30, 14, 7, 3, 1];
const DAY_MS = 86_400_000;
const COPIES = "replication.factor";

/** For each setting, what to ask for, the best first. Undefined leaves it to the cluster. */
type Wishes = Readonly<Record<string, readonly (string | undefined)[]>>;
type Choice = Readonly<Record<string, string | undefined>>;

/** Kafka never compacts the newest segment, which by default lasts for a week or 1 GiB. */
const SEGMENT_MIB = [16, 64];
const OFTEN_COMPACTED: Wishes = {
  "segment.ms": [...[10, 240].map((minutes) => String(minutes * 60_000)), undefined],
  "delete.retention.ms": [String(3_600_000), undefined],
};

/** Makes it, unless it is there. Where a managed cluster refuses a setting, it gets the best value that is allowed. */
export async function createOwnTopic(surroundings: Surroundings, topic: OwnTopic): Promise<void> {
  const { log, logger } = surroundings;
  const wishes = await wishesFor(surroundings, topic);
  const best = choose(wishes, (values) => values[0]);
  const refusal = await tryToCreate(log, topic, best, false);
  if (refusal === undefined) return;
  const allowed = await findAllowed(
    wishes,
    async (choice) => (await tryToCreate(log, topic, choice, true)) === undefined,
  );
  if (allowed === undefined || (await tryToCreate(log, topic, allowed, false)) !== undefined)
    throw new LogError("refused", refusal.message);
  const given = Object.keys(best)
    .filter((key) => allowed[key] !== best[key])
    .map((key) => `${key} is ${allowed[key] ?? "the cluster's default"}, not ${best[key]}`);
  logger.warn(
    { topic: topic.name, refusal: refusal.message },
    `Kafka would not allow the usual settings for topic "${topic.name}", so its ${given.join("; its ")}`,
  );
}

async function wishesFor({ log, replicationFactor }: Surroundings, { holds, sources }: OwnTopic): Promise<Wishes> {
  const topics = seen(await log.describeTopics(sources));
  // Without the ACL or the request for settings, the cluster's defaults have to do.
  const settings = seen(
    await log.readSettings(sources, ["max.message.bytes", "min.insync.replicas"]).catch((error: unknown) => {
      if (asLogError(error).kind !== "refused") throw error;
      return new Map<string, TopicSettings>();
    }),
  );
  const most = (key: string): number => settings.reduce((top, each) => Math.max(top, Number(each[key]) || 0), 0);
  const sourceCopies = topics.reduce((top, topic) => Math.max(top, topic.replicationFactor), 0);
  // The cluster's default is at least one copy, and may be more.
  const copies = replicationFactor ?? (sourceCopies > 1 ? sourceCopies : undefined);
  // With fewer copies than its sources, it must still take writes while one is away.
  const mostInSync = copies === undefined ? 0 : copies < sourceCopies ? Math.max(1, copies - 1) : copies;
  const inSync = Math.min(mostInSync, most("min.insync.replicas"));
  const durability = {
    [COPIES]: replicationFactor === undefined ? [copies?.toString(), undefined] : [String(replicationFactor)],
    "min.insync.replicas": [inSync > 0 ? String(inSync) : undefined, undefined],
    "unclean.leader.election.enable": ["false", undefined],
  };
  if (holds === "state") return { "cleanup.policy": ["compact"], ...durability };
  const sourceBytes = Math.max(DEFAULT_MESSAGE_BYTES, most("max.message.bytes"));
  const size = {
    "max.message.bytes": [
      ...EXTRA_MESSAGE_KIB.map((kib) => String(Math.min(2 ** 31 - 1, sourceBytes + kib * 1024))),
      undefined,
    ],
  };
  if (holds === "churn") {
    // Kafka refuses a batch that is larger than a segment.
    const segments = SEGMENT_MIB.map((mib) => mib * 1024 * 1024).filter((bytes) => bytes >= 2 * sourceBytes);
    const segment = { "segment.bytes": [...segments.map(String), undefined] };
    return { "cleanup.policy": ["compact"], ...durability, ...size, ...segment, ...OFTEN_COMPACTED };
  }
  return {
    "cleanup.policy": ["delete"],
    ...durability,
    ...size,
    "retention.ms": ["-1", ...RETENTION_DAYS.map((days) => String(days * DAY_MS)), undefined],
    "retention.bytes": ["-1", undefined],
  };
}

/** The answers for topics that exist and may be seen. Any other failure leaves the truth unknown, and is thrown. */
function seen<T>(answers: ReadonlyMap<string, T | LogError>): T[] {
  return [...answers.values()].flatMap((answer) => {
    if (!(answer instanceof LogError)) return [answer];
    if (answer.kind === "unreachable") throw answer;
    return [];
  });
}

/** Gives the refusal, if other settings might be allowed. Throws any other error. */
async function tryToCreate(
  log: Log,
  { name, partitionCount }: OwnTopic,
  { [COPIES]: copies, ...rest }: Choice,
  checkOnly: boolean,
): Promise<LogError | undefined> {
  const spec: TopicSpec = {
    name,
    partitionCount,
    checkOnly,
    replicationFactor: copies === undefined ? undefined : Number(copies),
    settings: Object.fromEntries(
      Object.entries(rest).filter((entry): entry is [string, string] => entry[1] !== undefined),
    ),
  };
  const error = await log.createTopic(spec).then(() => undefined, asLogError);
  if (error !== undefined && error.kind !== "invalid") throw error;
  return error;
}

/** A refusal does not say which setting was at fault. So this finds any choice that passes, then improves each setting. */
async function findAllowed(
  wishes: Wishes,
  isAllowed: (choice: Choice) => Promise<boolean>,
): Promise<Choice | undefined> {
  const least = choose(wishes, (values) => values.at(-1));
  // A policy may also insist that some settings are stated.
  const stated = choose(wishes, (values) => values.findLast((value) => value !== undefined));
  const starts = [least, stated, ...Object.keys(wishes).map((key) => ({ ...least, [key]: stated[key] }))];
  let choice: Choice | undefined;
  for (const start of starts) if (choice === undefined && (await isAllowed(start))) choice = start;
  if (choice === undefined) return undefined;
  for (const [key, values] of Object.entries(wishes)) {
    for (const value of values) {
      if (value !== choice[key] && !(await isAllowed({ ...choice, [key]: value }))) continue;
      choice = { ...choice, [key]: value };
      break;
    }
  }
  return choice;
}

function choose(wishes: Wishes, pick: (values: Wishes[string]) => string | undefined): Choice {
  return Object.fromEntries(Object.entries(wishes).map(([key, values]) => [key, pick(values)]));
}
