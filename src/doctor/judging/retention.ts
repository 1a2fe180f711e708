import { isNear, nearest } from "../../config/fields.js";
import type { Policy } from "../../core/policy.js";
import { isOwnTopic } from "../../core/reserved-topics.js";
import { type Allowed, type Facts, numberSetting, type QueueFacts, type TopicFacts, Unknown } from "../facts.js";
import { type Finding, findingsOf } from "../finding.js";
import type { KafkaTools } from "../kafka-tools.js";
import { counted, roughDuration } from "../wording.js";

const { ok, unchecked, warning, problem } = findingsOf("retention");

const HOUR_MS = 3_600_000;
/** Each costs a comparison with every topic's name. */
const MAX_SUGGESTIONS = 20;

/** The topics that the queues read: whether they are there, and keep a message for as long as it can wait. */
export function* judgeRetention(facts: Facts, tools: KafkaTools): Iterable<Finding> {
  let suggestions = 0;
  const suggest = (name: string): string | undefined => {
    if (facts.topicNames.length === 0 || suggestions++ >= MAX_SUGGESTIONS) return undefined;
    const other = nearest(name, facts.topicNames);
    return isNear(name, other) ? `there is a topic ${other}` : undefined;
  };
  const missing = (subject: string, queue: string | undefined, complain: typeof problem, message: string): Finding =>
    complain(
      { subject, queue, detail: suggest(subject) },
      message,
      "Correct its name, or make it:",
      tools.createTopic(subject),
    );

  for (const each of facts.queues) {
    const {
      settings: { name: queue, source },
      sources,
    } = each;
    if (sources instanceof Unknown) {
      yield unchecked(
        { subject: `queue ${queue}`, queue, detail: sources.why },
        "The topics that match the queue's topicPattern could not be listed.",
      );
      continue;
    }
    if (source.kind === "pattern" && sources.length === 0)
      yield problem(
        { subject: source.pattern.source, queue },
        "The queue's topicPattern matches no topic that this user may see, so the queue has nothing to serve.",
        "Correct the pattern, make a topic that matches, or give this user Read on one. A pattern never matches Sublet's own topics, or a name that ends in .dlq.",
      );
    for (const topic of sources) {
      const { name: subject, presence } = topic;
      if (presence === "absent")
        yield missing(subject, queue, problem, "The queue's topic does not exist, and Sublet does not make it.");
      else if (presence === "present") yield* judgeSource(topic, each, facts, tools);
      else
        yield unchecked(
          { subject, queue, detail: presence === "hidden" ? "ACLs hide it" : presence.why },
          "Whether the topic exists, and how long it keeps messages, is not known.",
        );
    }
  }
  for (const { name, presence } of facts.published)
    if (presence === "absent" && !isOwnTopic(facts.namespace, name))
      yield missing(
        name,
        undefined,
        warning,
        "A topic that is published to does not exist, and Sublet does not make it.",
      );
}

/** From a message's arrival to the end of its last attempt, if every lease runs out. With no limit on attempts, one round. */
export function longestWaitMs({ delayMs, leaseMs, maxAttempts, backoff }: Policy): number {
  const { initialMs, maxMs, multiplier } = backoff;
  const steadyMs = initialMs === 0 || multiplier === 1 ? initialMs : maxMs;
  if (maxAttempts === 0) return delayMs + leaseMs + steadyMs;
  const waits = maxAttempts - 1;
  if (steadyMs === initialMs) return delayMs + maxAttempts * leaseMs + waits * steadyMs;
  const growing = Math.min(waits, Math.ceil(Math.log(maxMs / initialMs) / Math.log(multiplier)));
  const growingMs = (initialMs * (multiplier ** growing - 1)) / (multiplier - 1);
  return delayMs + maxAttempts * leaseMs + growingMs + (waits - growing) * maxMs;
}

function* judgeSource(
  topic: TopicFacts,
  { settings: queue }: QueueFacts,
  { state }: Facts,
  tools: KafkaTools,
): Iterable<Finding> {
  const { name, partitions, settings } = topic;
  const about = { subject: name, queue: queue.name };
  const absent = queue.partitions?.find((partition) => partition >= partitions.length);
  if (absent !== undefined)
    yield problem(
      { ...about, detail: `${absent}, and it has ${counted(partitions.length, "partition")}` },
      "The queue's partitions name one that the topic does not have.",
      "Correct the queue's partitions. They are numbered from 0.",
    );
  const unread = "The topic's retention and compaction could not be read.";
  if (settings instanceof Unknown) return yield unchecked({ ...about, detail: settings.why }, unread);

  if (/^0\.(8|9|10)\b/.test(settings["message.format.version"] ?? ""))
    yield {
      ...problem(
        about,
        "The topic has a message format from before Kafka 0.11, which Sublet cannot read.",
        "Raise it, once all its consumers are that new:",
        tools.configure(name, "message.format.version", "0.11.0"),
      ),
      check: "versions",
    };
  const policy = settings["cleanup.policy"] ?? "delete";
  if (policy.includes("compact"))
    yield warning(
      about,
      "The queue's topic is compacted, so Kafka can remove a job before it runs, once a later message has the same key.",
      "If every message is a job that must run, and no other reader needs compaction, turn it off. Kafka then removes what is older than retention.ms:",
      tools.configure(name, "cleanup.policy", "delete"),
    );
  if (!policy.includes("delete")) return;
  if (numberSetting(topic, "retention.bytes") >= 0)
    yield warning(
      { ...about, detail: settings["retention.bytes"] },
      "The topic has a retention.bytes, by which Kafka can remove a waiting message at any age.",
      "If the disks allow it, keep messages by time alone:",
      tools.configure(name, "retention.bytes", -1),
    );

  const [retentionMs, waitMs] = [numberSetting(topic, "retention.ms"), longestWaitMs(queue.policy)];
  if (Number.isNaN(retentionMs))
    return yield unchecked({ ...about, detail: "the broker does not give retention.ms" }, unread);
  const isEndless = queue.policy.maxAttempts === 0;
  const figures = {
    ...about,
    detail: `keeps ${retentionMs < 0 ? "for ever" : roughDuration(retentionMs)}, needs ${roughDuration(waitMs)}${isEndless ? " for one attempt" : ""}`,
  };
  // Sublet starts to copy a message at half of retention.ms.
  if (retentionMs < 0 || waitMs < retentionMs / 2)
    return yield ok(figures, "The topic's retention.ms is well above the queue's delay, backoff and leases.");
  const cure = "Shorten the queue's delay, backoff, lease or maxAttempts, or keep messages for longer:";
  const command = tools.configure(name, "retention.ms", (Math.floor((2 * waitMs) / HOUR_MS) + 1) * HOUR_MS);
  if (!copyingNeeds(state).includes(false))
    yield warning(
      figures,
      "The queue's delay, backoff and leases can take over half of retention.ms. Such messages then depend on Sublet copying them to its state topic in time.",
      cure,
      command,
    );
  else
    yield (waitMs >= retentionMs ? problem : warning)(
      figures,
      `The queue's delay, backoff and leases can take ${waitMs >= retentionMs ? "longer than" : "over half of"} retention.ms, and this user may not copy messages to the state topic. Kafka can remove them unfinished.`,
      cure,
      command,
    );
}

function copyingNeeds({ presence, may }: TopicFacts): Allowed[] {
  return [may.Read, may.Write, presence === "present" || may.Create];
}
