import { DEFAULT_MESSAGE_BYTES } from "../../log/own-topic.js";
import { type Facts, numberSetting, type OwnTopic, ownTopics, Unknown, unreadSettings } from "../facts.js";
import { type Fault, type Finding, findingsOf } from "../finding.js";
import type { KafkaTools } from "../kafka-tools.js";
import { roughDuration } from "../wording.js";

const { ok, unchecked, warning, problem } = findingsOf("retention");

const POLICY = "cleanup.policy";
const SIZE = "max.message.bytes";
const MIN_STATE_BYTES = 64 * 1024;
/** What Sublet adds when it makes a topic, for the headers that a copy gains. */
const EXTRA_BYTES = 1024 * 1024;
const MAX_SIZE_BYTES = 2 ** 31 - 1;
const LIMITS = ["retention.ms", "retention.bytes"];
const NEEDED_KEYS = {
  control: [POLICY],
  state: [POLICY, SIZE],
  "dead-letter": [POLICY, SIZE, ...LIMITS],
  redrive: [POLICY, SIZE, ...LIMITS],
};
const KEPT = { control: "pauses, queues and settings", state: "finishes, retry times and copies of messages" };

/** Whether those of Sublet's topics that exist keep what they are given, as they may not if someone else made them. */
export function* judgeOwnTopics(facts: Facts, tools: KafkaTools): Iterable<Finding> {
  for (const own of ownTopics(facts)) {
    const { role, queue, topic } = own;
    if (topic.presence === "absent") continue;
    const about = { subject: topic.name, queue };
    const policy = topic.settings instanceof Unknown ? undefined : topic.settings[POLICY];
    const faults = policy === undefined ? [] : [...judgePolicy(own, policy, tools), ...judgeSize(own, tools)];
    const isSizeOpen = role !== "control" && own.sources.some((source) => unreadSettings(source, SIZE) !== undefined);
    const gap =
      unreadSettings(topic, ...NEEDED_KEYS[role]) ??
      (isSizeOpen ? `the ${SIZE} of a topic that it serves is not known` : undefined);
    yield* faults;
    if (gap !== undefined)
      yield unchecked({ ...about, detail: gap }, "Whether this topic of Sublet's keeps what it is given is not known.");
    else if (faults.length === 0) yield ok(about, "This topic of Sublet's keeps what it is given.");
  }
}

function judgePolicy(own: OwnTopic, policy: string, tools: KafkaTools): Iterable<Fault> {
  const { role } = own;
  return role === "control" || role === "state"
    ? judgeCompacted(own, KEPT[role], policy, tools)
    : judgeKeeping(own, policy, tools);
}

function* judgeCompacted({ role, topic }: OwnTopic, kept: string, policy: string, tools: KafkaTools): Iterable<Fault> {
  if (policy === "compact") return;
  const isMended = topic.may.AlterConfigs === true && policy.includes("delete");
  yield (isMended ? warning : problem)(
    { subject: topic.name, detail: `${POLICY} is ${policy}` },
    `The ${role} topic's ${POLICY} must be compact alone, or ${kept} vanish with retention.`,
    isMended ? "Start Sublet, which mends that, or do it now:" : "Have it compacted:",
    tools.configure(topic.name, POLICY, "compact"),
  );
}

function* judgeKeeping({ role, topic, queue }: OwnTopic, policy: string, tools: KafkaTools): Iterable<Fault> {
  const { name } = topic;
  const about = { subject: name, queue };
  if (policy.includes("compact"))
    yield problem(
      about,
      `The ${role} topic is compacted, so Kafka keeps only the last message of each key, and refuses one with no key.`,
      "Keep its messages for ever, and then turn compaction off:",
      tools.configure(name, "retention.ms", -1),
      tools.configure(name, POLICY, "delete"),
    );
  if (!policy.includes("delete")) return;
  for (const key of LIMITS) {
    const limit = numberSetting(topic, key);
    if (limit >= 0)
      yield warning(
        { ...about, detail: key === "retention.ms" ? roughDuration(limit) : String(limit) },
        `The ${role} topic has a ${key}, so its messages can vanish before anyone has dealt with them.`,
        "Unless you want that, keep them for ever:",
        tools.configure(name, key, -1),
      );
  }
}

function* judgeSize({ role, topic, queue, sources }: OwnTopic, tools: KafkaTools): Iterable<Fault> {
  if (role === "control") return;
  const bytes = numberSetting(topic, SIZE);
  const sourceBytes = sources.reduce((most, source) => Math.max(most, numberSetting(source, SIZE) || 0), 0);
  const about = { subject: topic.name, queue, detail: `${bytes}, and its sources take ${sourceBytes}` };
  const command = tools.configure(
    topic.name,
    SIZE,
    Math.min(MAX_SIZE_BYTES, Math.max(DEFAULT_MESSAGE_BYTES, sourceBytes) + EXTRA_BYTES),
  );
  if (role === "state" && bytes < MIN_STATE_BYTES)
    yield problem(
      { ...about, detail: String(bytes) },
      `The state topic's ${SIZE} is under 64 KiB, too low for its records.`,
      "Raise it:",
      command,
    );
  else if (bytes <= sourceBytes && bytes < MAX_SIZE_BYTES)
    yield warning(
      about,
      `The ${role} topic's ${SIZE} has no room for the largest message of the topics that it serves, with the headers that Sublet adds.`,
      "Raise it:",
      command,
    );
}
