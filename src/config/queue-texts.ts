import { LogError } from "../log/log-error.js";
import type { QueueSettings } from "../queue/index.js";
import { field } from "./fields.js";
import { parseQueueName, queueSchema, resolveQueue } from "./queue-schema.js";
import { formatDuration } from "./units.js";

/** A queue's settings by their keys in the file, as the file would write them. */
export function queueTexts({ source, partitions, startFrom, policy, ...queue }: QueueSettings): Record<string, string> {
  return {
    ...(source.kind === "topics" ? { topics: source.topics.join(",") } : { topicPattern: source.pattern.source }),
    ...(partitions && { partitions: partitions.join(",") }),
    group: queue.group,
    startFrom: typeof startFrom === "number" ? new Date(startFrom).toISOString() : startFrom,
    onOffsetOutOfRange: queue.onOffsetOutOfRange,
    ordering: policy.ordering,
    delay: formatDuration(policy.delayMs),
    lease: formatDuration(policy.leaseMs),
    maxLease: formatDuration(policy.maxLeaseMs),
    maxAttempts: String(policy.maxAttempts),
    "backoff.initial": formatDuration(policy.backoff.initialMs),
    "backoff.max": formatDuration(policy.backoff.maxMs),
    "backoff.multiplier": String(policy.backoff.multiplier),
    deadLetterTopic: queue.deadLetterTopic,
    outageBrake: String(policy.outageBrake),
    rateLimit: String(policy.rateLimit),
    maxInFlight: String(policy.maxInFlight),
    filter: queue.filterSource,
  };
}

/** Puts settings from the API through the same checks as the file's. */
export function resolveTexts(
  namespace: string,
  name: string,
  texts: Readonly<Record<string, string>>,
  base: QueueSettings | undefined,
): QueueSettings {
  const inherited = base === undefined ? {} : queueTexts(base);
  if ("topics" in texts || "topicPattern" in texts) Object.assign(inherited, { topics: "", topicPattern: "" });
  const backoff: Record<string, string> = {};
  const tree: Record<string, unknown> = { backoff };
  for (const [key, text] of Object.entries({ ...inherited, ...texts })) {
    if (key.startsWith("backoff.")) backoff[key.slice("backoff.".length)] = text;
    else tree[key] = text;
  }
  const refuse = (path: readonly PropertyKey[], message: string): never => {
    throw new LogError("invalid", `${path.filter((key) => typeof key === "string").join(".") || "config"}: ${message}`);
  };
  const named = field(parseQueueName).safeParse(name);
  if (named.data !== name) refuse(["queue"], named.error?.issues[0]?.message ?? "has spaces around it");
  const { data, error } = queueSchema.safeParse(tree);
  return data
    ? resolveQueue(name, data, namespace, refuse)
    : refuse(error.issues[0]?.path ?? [], error.issues[0]?.message ?? "");
}
