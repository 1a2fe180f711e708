import type { z } from "zod";
import { compileFilter, FilterError, MAX_FILTER_CHARS } from "../core/filter.js";
import type { QueueSettings } from "../queue/index.js";
import { decimal, duration, field, flag, list, oneOf, pick, section, whole } from "./fields.js";
import { formatDuration, matching, parseTime, quote, ValueError } from "./units.js";

export const parseQueueName = matching(
  /^(?!\.\.?$)[\w.-]{1,180}$/,
  "a name of up to 180 letters, digits, dots, dashes and underscores",
);
export const parseTopicName = matching(
  /^(?!\.\.?$)[\w.-]{1,249}$/,
  "a topic name, which is up to 249 letters, digits, dots, dashes and underscores",
);

const MAX_PATTERN_CHARS = 1000;

const pattern = field((text) => {
  if (text.length > MAX_PATTERN_CHARS) throw new ValueError(`must be at most ${MAX_PATTERN_CHARS} characters`);
  try {
    return new RegExp(text);
  } catch (error) {
    throw new ValueError(`${quote(text)} is not a regular expression: ${(error as Error).message.split(": ").at(-1)}`);
  }
});

const filter = field((text) => {
  if (text.length > MAX_FILTER_CHARS) throw new ValueError(`must be at most ${MAX_FILTER_CHARS} characters`);
  try {
    return text === "" ? undefined : { source: text, test: compileFilter(text) };
  } catch (error) {
    throw error instanceof FilterError ? new ValueError(error.message) : error;
  }
});

const startFrom = field((text) => {
  if (/^\d/.test(text)) return parseTime(text);
  if (/^(earliest|latest|fail)$/i.test(text)) return pick(text, ["earliest", "latest", "fail"]);
  throw new ValueError(`${quote(text)} is not earliest, latest, fail or a time such as 2030-01-31T08:00:00Z`);
});

export const queueShape = {
  topics: list(field(parseTopicName), 1000).optional(),
  topicPattern: pattern.optional(),
  partitions: list(whole(0, 1_000_000), 10_000).optional(),
  group: field(matching(/^\P{Cc}{1,249}$/u, "a group name of up to 249 printable characters")).optional(),
  startFrom: startFrom.prefault("earliest"),
  onOffsetOutOfRange: oneOf("earliest", "latest", "fail").prefault("earliest"),
  ordering: oneOf("none", "key", "partition").prefault("none"),
  delay: duration("0", "400d").prefault("0"),
  lease: duration("100ms", "7d").optional(),
  maxLease: duration("100ms", "7d").prefault("12h"),
  maxAttempts: whole(0, 1_000_000).prefault("5"),
  backoff: section({
    initial: duration("0", "30d").optional(),
    max: duration("0", "30d").optional(),
    multiplier: decimal(1, 100).prefault("2"),
  }),
  deadLetterTopic: field(parseTopicName).optional(),
  outageBrake: flag.prefault("true"),
  rateLimit: decimal(0, 10_000_000).prefault("0"),
  maxInFlight: whole(0, 10_000_000).prefault("0"),
  filter: filter.optional(),
};

export const queueSchema = section(queueShape);

export type Complain = (path: string[], message: string) => void;

const DEFAULT_LEASE_MS = 30_000;
const DEFAULT_BACKOFF = { initialMs: 1000, maxMs: 300_000 };

/** Fills in the defaults that depend on other settings, and checks settings against each other. */
export function resolveQueue(
  name: string,
  queue: z.output<typeof queueSchema>,
  namespace: string,
  complain: Complain,
): QueueSettings {
  const { topics, topicPattern, backoff, maxLease, ordering, maxAttempts, outageBrake, rateLimit, maxInFlight } = queue;
  const deadLetterTopic = queue.deadLetterTopic ?? `${name}.dlq`;
  const leaseMs = queue.lease ?? Math.min(DEFAULT_LEASE_MS, maxLease);
  const initialMs = backoff.initial ?? Math.min(DEFAULT_BACKOFF.initialMs, backoff.max ?? Infinity);
  const maxMs = backoff.max ?? Math.max(DEFAULT_BACKOFF.maxMs, initialMs);
  if (topics === undefined && topicPattern === undefined) complain([], "needs topics or topicPattern");
  if (topics !== undefined && topicPattern !== undefined)
    complain(["topicPattern"], "cannot be used together with topics");
  if (topics?.includes(deadLetterTopic))
    complain(
      ["deadLetterTopic"],
      `"${deadLetterTopic}" is also one of the queue's topics, so its dead letters would come back`,
    );
  const own = [...(topics ?? []), deadLetterTopic].find((topic) => topic.startsWith(`_${namespace}.`));
  if (own !== undefined)
    complain([own === deadLetterTopic ? "deadLetterTopic" : "topics"], `"${own}" is kept for Sublet's own use`);
  if (leaseMs > maxLease) complain(["lease"], `is longer than maxLease (${formatDuration(maxLease)})`);
  if (initialMs > maxMs) complain(["backoff", "initial"], `is longer than backoff.max (${formatDuration(maxMs)})`);
  return {
    name,
    group: queue.group ?? `${namespace}.${name}`,
    source: topicPattern
      ? { kind: "pattern", pattern: topicPattern }
      : { kind: "topics", topics: [...new Set(topics)] },
    partitions: queue.partitions,
    startFrom: queue.startFrom,
    onOffsetOutOfRange: queue.onOffsetOutOfRange,
    deadLetterTopic,
    redriveTopic: `_${namespace}.redrive.${name}`,
    filterSource: queue.filter?.source ?? "",
    policy: {
      ordering,
      delayMs: queue.delay,
      leaseMs,
      maxLeaseMs: maxLease,
      maxAttempts,
      backoff: { initialMs, maxMs, multiplier: backoff.multiplier },
      outageBrake,
      rateLimit,
      maxInFlight,
      filter: queue.filter?.test,
    },
  };
}
