import {
  copiesOf,
  type Facts,
  mostCopies,
  numberSetting,
  type OwnTopic,
  ownTopics,
  presentSources,
  type TopicFacts,
  Unknown,
  unreadSettings,
} from "../facts.js";
import { type About, type Finding, findingsOf } from "../finding.js";
import type { KafkaTools } from "../kafka-tools.js";
import { counted, listed } from "../wording.js";

const { ok, unchecked, warning, problem } = findingsOf("replication");

const MIN_IN_SYNC = "min.insync.replicas";
const UNCLEAN = "unclean.leader.election.enable";
const REVIVE = "Start the brokers that hold the missing copies. This shows which they are:";
const ADD_COPIES = "Add copies with kafka-reassign-partitions.sh. This shows where the present ones are:";

export function* judgeReplication(facts: Facts, tools: KafkaTools): Iterable<Finding> {
  yield* judgeNewTopics(facts);
  for (const queue of facts.queues) {
    const { name, partitions } = queue.settings;
    for (const topic of presentSources(queue))
      yield* judgeTopic(topic, { queue: name, chosen: partitions && new Set(partitions) }, facts, tools);
    const unseen =
      queue.sources instanceof Unknown ? [`queue ${name}`] : queue.sources.filter(isUnseen).map((topic) => topic.name);
    for (const subject of unseen) yield unseenTopic({ subject, queue: name });
  }
  for (const own of ownTopics(facts)) {
    const { topic, queue } = own;
    if (topic.presence === "present") yield* judgeTopic(topic, { queue, own }, facts, tools);
    else if (isUnseen(topic)) yield unseenTopic({ subject: topic.name, queue });
  }
}

function isUnseen({ presence }: TopicFacts): boolean {
  return presence !== "present" && presence !== "absent";
}

function unseenTopic(about: About): Finding {
  return unchecked(about, "The topic could not be described, so its copies are not known.");
}

function* judgeNewTopics({ wantedCopies, brokerCount, trials }: Facts): Iterable<Finding> {
  const message = "Sublet cannot make its own topics, such as those for dead letters, with that many copies.";
  const cure = `Start any brokers that are down. If none is, set kafka.replicationFactor: ${Math.min(3, brokerCount)}.`;
  if (wantedCopies !== undefined && wantedCopies > brokerCount)
    return yield problem(
      { subject: "kafka.replicationFactor", detail: `${wantedCopies}, with ${counted(brokerCount, "broker")}` },
      message,
      cure,
    );
  for (const { copies, outcome } of trials) {
    const subject = copies === undefined ? "the cluster's default number of copies" : counted(copies, "copy", "copies");
    if (outcome === "possible")
      yield ok({ subject }, "Kafka can place the copies of the topics that Sublet has yet to make.");
    else if (outcome instanceof Unknown)
      yield unchecked(
        { subject, detail: outcome.why },
        "Whether Kafka can place the copies of the topics that Sublet has yet to make is not known.",
      );
    else yield problem({ subject, detail: outcome.refusal }, message, cure);
  }
}

interface Use {
  readonly queue: string | undefined;
  /** The partitions that the queue reads, if not all. */
  readonly chosen?: ReadonlySet<number> | undefined;
  readonly own?: OwnTopic;
}

function* judgeTopic(topic: TopicFacts, use: Use, facts: Facts, tools: KafkaTools): Iterable<Finding> {
  const about = { subject: topic.name, queue: use.queue };
  const faults = [...judgePartitions(topic, use, tools), ...judgeDurability(topic, use, facts, tools)];
  yield* faults;
  if (faults.length === 0)
    yield ok(
      { ...about, detail: counted(copiesOf(topic), "copy", "copies") },
      facts.brokerCount === 1
        ? "Each partition has a leader. With one broker, nothing outlasts the loss of its disk."
        : "Each partition has a leader, and all its copies are in sync.",
    );
  const gap = unreadSettings(topic, MIN_IN_SYNC, UNCLEAN);
  if (gap !== undefined)
    yield unchecked({ ...about, detail: gap }, `The topic's ${MIN_IN_SYNC} and ${UNCLEAN} could not be read.`);
}

/** How things stand now. */
function* judgePartitions(topic: TopicFacts, { queue, chosen, own }: Use, tools: KafkaTools): Iterable<Finding> {
  const needed = numberSetting(topic, MIN_IN_SYNC);
  const states = topic.partitions.map(({ brokerId, inSyncCount, replicaCount }) => {
    if (brokerId < 0) return "leaderless";
    return inSyncCount >= replicaCount ? "whole" : inSyncCount < needed ? "unwritable" : "behind";
  });
  const complaints = [
    ["leaderless", problem, "Partitions have no leader, so they can be neither read nor written."],
    [
      "unwritable",
      own === undefined ? warning : problem,
      `Partitions have fewer copies in sync than ${MIN_IN_SYNC}, so Kafka refuses writes that wait for all copies, as Sublet's do.`,
    ],
    ["behind", warning, "Partitions have copies that are not in sync."],
  ] as const;
  for (const [state, complain, message] of complaints) {
    const numbers = states.flatMap((each, partition) =>
      each === state && (chosen?.has(partition) ?? true) ? [partition] : [],
    );
    const detail = `${numbers.length === 1 ? "partition" : "partitions"} ${listed(numbers)}`;
    if (numbers.length > 0)
      yield complain({ subject: topic.name, queue, detail }, message, REVIVE, tools.describeTopic(topic.name));
  }
}

/** What would happen if a broker failed. */
function* judgeDurability(
  topic: TopicFacts,
  { queue, own }: Use,
  { brokerCount, wantedCopies }: Facts,
  tools: KafkaTools,
): Iterable<Finding> {
  const { name, settings } = topic;
  const [copies, needed] = [copiesOf(topic), numberSetting(topic, MIN_IN_SYNC)];
  const about = (detail?: string): About => ({ subject: name, queue, detail });
  const wanted = own === undefined ? 0 : (wantedCopies ?? mostCopies(own.sources));
  if (copies < wanted) {
    const standard = wantedCopies === undefined ? "the topics that it serves have" : "kafka.replicationFactor asks for";
    yield warning(
      about(`${copies}, not ${wanted}`),
      `One of Sublet's own topics has fewer copies than ${standard}, so a broker's failure can stop queues or lose its records.`,
      ADD_COPIES,
      tools.describeTopic(name),
    );
  } else if (copies === 1 && brokerCount > 1)
    yield warning(
      about(),
      "The topic has one copy, so it stops when that broker does, and is lost with its disk.",
      ADD_COPIES,
      tools.describeTopic(name),
    );

  const figures = about(`${needed}, with ${counted(copies, "copy", "copies")}`);
  const oneSpare = tools.configure(name, MIN_IN_SYNC, Math.max(1, copies - 1));
  if (needed > copies)
    yield warning(
      figures,
      `The topic's ${MIN_IN_SYNC} is above its number of copies. Depending on its version, Kafka refuses every write or ignores the excess.`,
      "Lower it:",
      oneSpare,
    );
  else if (needed === copies && copies > 1)
    yield warning(
      figures,
      `The topic's ${MIN_IN_SYNC} needs every copy, so writes fail whenever a broker restarts.`,
      "Add a copy, or lower it:",
      oneSpare,
    );
  else if (needed === 1 && copies > 2)
    yield warning(
      figures,
      `The topic's ${MIN_IN_SYNC} lets Kafka confirm a write that only one broker has.`,
      "Raise it:",
      tools.configure(name, MIN_IN_SYNC, 2),
    );
  if (copies > 1 && !(settings instanceof Unknown) && settings[UNCLEAN] === "true")
    yield warning(
      about(),
      "The topic allows unclean elections, which can lose confirmed messages.",
      "Turn them off:",
      tools.configure(name, UNCLEAN, "false"),
    );
}
