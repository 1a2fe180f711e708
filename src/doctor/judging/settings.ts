import { formatDuration } from "../../config/units.js";
import { MAX_CHECKPOINT_CHARS, MIN_CHECKPOINT_CHARS } from "../../core/checkpoint/checkpoint.js";
import { isOwnTopic } from "../../core/reserved-topics.js";
import { type Facts, presentSources, type QueueFacts, Unknown } from "../facts.js";
import { type Finding, findingsOf } from "../finding.js";
import type { KafkaTools } from "../kafka-tools.js";
import { counted, onEveryBroker } from "../wording.js";
import { judgeTransactionTopic } from "./transaction-topic.js";

const { ok, unchecked, warning, problem } = findingsOf("settings");

/** Settings of Sublet's that the brokers would refuse, and settings of theirs that Sublet cannot work with. */
export function* judgeSettings(facts: Facts, tools: KafkaTools): Iterable<Finding> {
  yield judgeSessionTimeout(facts);
  yield* judgeBroker(facts);
  yield* judgeTransactionTopic(facts, tools);
  for (const queue of facts.queues) {
    yield judgeGroup(queue, tools);
    yield* judgeStart(queue, tools);
  }
  for (const { name } of facts.published)
    if (isOwnTopic(facts.namespace, name))
      yield warning(
        { subject: name },
        "Publish refuses this topic, because its name is kept for Sublet's or Kafka's own use.",
        `Publish to a topic whose name does not start with _${facts.namespace}. or __.`,
      );
  if (facts.queues.length === 0)
    yield warning(
      {},
      "The settings name no queue, so no queue was checked.",
      "Give --topic or --config, as you would to serve.",
    );
  if (facts.control.presence === "present")
    yield unchecked(
      { subject: facts.control.name },
      "Queues and changes that were made through the API are kept in this topic. Only the settings given here were checked.",
    );
}

function judgeSessionTimeout({ sessionTimeout, sessionTimeoutMs }: Facts): Finding {
  const about = { subject: "kafka.sessionTimeout", detail: formatDuration(sessionTimeoutMs) };
  if (sessionTimeout instanceof Unknown)
    return unchecked(
      { ...about, detail: sessionTimeout.why },
      "Whether the brokers take the session timeout is not known.",
    );
  if (sessionTimeout === "accepted") return ok(about, "The broker takes the session timeout.");
  const { nearestMs } = sessionTimeout;
  return problem(
    about,
    "The broker refuses the session timeout, so no queue can join its group.",
    nearestMs === undefined
      ? "Set kafka.sessionTimeout between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms."
      : `Set kafka.sessionTimeout: ${formatDuration(nearestMs)}, which is the nearest that the broker takes.`,
  );
}

function* judgeBroker({ brokerSettings, brokerCount, hasOffsetsTopic }: Facts): Iterable<Finding> {
  const unread =
    "The broker's own settings could not be read: the room for checkpoints, and the copies of Kafka's internal topics.";
  if (brokerSettings instanceof Unknown) return yield unchecked({ detail: brokerSettings.why }, unread);

  const known = brokerSettings;
  function* withSetting(
    subject: string,
    judge: (value: number, about: { subject: string; detail: string }) => Finding,
  ): Iterable<Finding> {
    const detail = known[subject];
    yield detail === undefined
      ? unchecked({ subject }, "The broker does not give this setting.")
      : judge(Number(detail), { subject, detail });
  }
  const brokers = counted(brokerCount, "broker");

  yield* withSetting("offset.metadata.max.bytes", (bytes, about) => {
    const cure = `Set offset.metadata.max.bytes=${MAX_CHECKPOINT_CHARS} on every broker, and restart it.`;
    if (bytes < MIN_CHECKPOINT_CHARS)
      return problem(about, "A commit has no room for Sublet's checkpoint, so no queue can serve.", cure);
    if (bytes < MAX_CHECKPOINT_CHARS)
      return warning(about, "A commit has less room than usual, so queues need the state topic sooner.", cure);
    return ok(about, "A commit has room for Sublet's checkpoint.");
  });
  yield* withSetting("offsets.topic.replication.factor", (copies, about) =>
    hasOffsetsTopic || copies <= brokerCount
      ? ok(about, "Kafka has its offsets topic, or enough brokers to make it.")
      : problem(
          about,
          `Kafka cannot make its offsets topic with ${brokers}, so no queue can join its group.`,
          `Start any brokers that are down. If none is, set ${onEveryBroker({ [about.subject]: brokerCount })}`,
        ),
  );
}

function judgeGroup({ settings, group: { users } }: QueueFacts, tools: KafkaTools): Finding {
  const about = { subject: settings.group, queue: settings.name };
  if (users instanceof Unknown)
    return unchecked({ ...about, detail: users.why }, "Whether another program uses the queue's group is not known.");
  if (users === "none" || users === "sublet") return ok(about, "No other program uses the queue's group.");
  if (users !== "others")
    return problem(
      about,
      `The queue's group is a ${users === "share" ? "share" : "Kafka Streams"} group, which Sublet cannot join, so the queue cannot serve.`,
      "Set the queue's group to another name. Or stop that group's program and delete the group, which forgets how far it got:",
      tools.deleteGroup(users, settings.group),
    );
  return problem(
    about,
    "Another program uses the queue's group, so the queue cannot serve.",
    "Stop that program, or set the queue's group to another name. This shows who it is:",
    tools.describeGroup(settings.group),
  );
}

/** A commit in any partition of a topic is enough, as it is for the server. */
function* judgeStart(queue: QueueFacts, tools: KafkaTools): Iterable<Finding> {
  const { settings, commits } = queue;
  if (settings.startFrom !== "fail") return;
  for (const { name } of presentSources(queue)) {
    const about = { subject: name, queue: settings.name, detail: `group ${settings.group}` };
    if (commits instanceof Unknown)
      yield unchecked(
        { ...about, detail: commits.why },
        "Whether the topic has the commit that startFrom: fail needs is not known.",
      );
    else if (commits.topics.has(name)) yield ok(about, "The topic has the commit that startFrom: fail needs.");
    else
      yield problem(
        about,
        "The queue's group has no commit for the topic, and startFrom is fail, so the queue cannot serve it.",
        "Name the group that has the commits, or set startFrom to earliest, latest or a time. Or, with the queue's servers stopped, commit the topic's start:",
        tools.commitEarliest(settings.group, name),
      );
  }
}
