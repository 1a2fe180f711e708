import { isOwnTopic } from "../../core/reserved-topics.js";
import {
  type Allowed,
  type Facts,
  type Operation,
  type OwnTopic,
  ownTopics,
  type QueueFacts,
  type TopicFacts,
  Unknown,
} from "../facts.js";
import { type Finding, findingsOf } from "../finding.js";
import type { KafkaTools, Resource } from "../kafka-tools.js";
import { listed } from "../wording.js";

const { ok, unchecked, warning, problem } = findingsOf("acls");

/** Permissions on one resource, and what is lost without each. */
interface Need {
  readonly subject: string;
  readonly queue?: string | undefined;
  /** Completes "Read on …". */
  readonly what: string;
  /** Where the cure puts the ACL. */
  readonly resource: Resource;
  /** The name to look up ACLs by, if it is not the subject. */
  readonly name?: string;
  /** Whether Describe is refused, which does not show whether Read and Write are. */
  readonly isHidden?: boolean;
  readonly operations: readonly {
    readonly name: Operation | "Describe";
    readonly allowed: Allowed;
    readonly loss: string;
    readonly stops: boolean;
  }[];
}

const STOPS = "the queue cannot serve";
const ALL_WAIT = "a server that starts keeps every queue waiting";
const NEVER_READY = "a server that starts does not become ready";
const NO_TRANSACTIONS = "atomic publishing and redrives fail";
const UNAUDITED = "Sublet cannot check that topic's settings";
const OWN_LOSSES: Record<
  OwnTopic["role"],
  { readonly use: string; readonly read?: string; readonly readIfSeen?: string }
> = {
  "dead-letter": {
    use: "a rejected message stays open, because its dead letter cannot be written",
    read: "dead letters cannot be listed or redriven",
  },
  redrive: { use: "dead letters cannot be redriven", readIfSeen: NEVER_READY },
  control: { use: "pauses and changes through the API fail", readIfSeen: ALL_WAIT },
  state: {
    use: "a partition has room for only about 1,000 scattered open messages, and none is protected from retention",
  },
};
/** MSK's IAM actions, after `kafka-cluster:`. */
const IAM_ACTIONS: Record<string, readonly string[]> = {
  "Topic Read": ["DescribeTopic", "ReadData"],
  "Topic Write": ["DescribeTopic", "WriteData"],
  "Topic Create": ["CreateTopic"],
  "Topic DescribeConfigs": ["DescribeTopicDynamicConfiguration"],
  "Group Read": ["DescribeGroup", "AlterGroup"],
  "Group Describe": ["DescribeGroup"],
  "TransactionalId Describe": ["DescribeTransactionalId"],
  "TransactionalId Write": ["DescribeTransactionalId", "AlterTransactionalId"],
};

/** With `usesIam`, permissions come from an IAM policy, and Kafka's ACLs count for nothing. */
export function* judgeAcls(facts: Facts, tools: KafkaTools, usesIam: boolean): Iterable<Finding> {
  for (const need of needsOf(facts)) yield* judge(need, tools, usesIam);
  if (facts.published.length === 0)
    yield unchecked(
      {},
      "Publishing takes Write on each topic, and the settings do not say which those are. Name them with --publish.",
    );
}

function* needsOf(facts: Facts): Iterable<Need> {
  const { namespace, queues, published, transactionalIds } = facts;
  const ownPrefix: Resource = { type: "Topic", name: `_${namespace}.`, isPrefix: true };
  for (const queue of queues) yield* needsOfQueue(queue, facts, ownPrefix);
  for (const { role, topic, queue } of ownTopics(facts)) {
    const { use } = OWN_LOSSES[role];
    const losses = {
      ...(topic.presence !== "present" && { Create: use }),
      Write: use,
      Read: lossWithoutRead(role, topic),
      DescribeConfigs: UNAUDITED,
    };
    yield {
      ...onTopic(topic, losses),
      queue,
      what: `the ${role} topic`,
      ...(role !== "dead-letter" && { resource: ownPrefix }),
    };
  }
  yield {
    subject: `${namespace}.publish.*`,
    name: `${namespace}.publish.`,
    what: "Sublet's transactional ids",
    resource: { type: "TransactionalId", name: `${namespace}.publish.`, isPrefix: true },
    operations: withDescribe(
      { name: "Write", allowed: transactionalIds.mayWrite, loss: NO_TRANSACTIONS, stops: false },
      transactionalIds.mayDescribe,
    ),
  };
  for (const topic of published.filter(({ name }) => !isOwnTopic(namespace, name)))
    yield { ...onTopic(topic, { Write: "Publish fails for it" }), what: "a topic that is published to" };
}

/** A server does without a control or redrive topic that it cannot see, but waits for one that it knows to exist. */
function lossWithoutRead(role: OwnTopic["role"], { presence }: TopicFacts): string {
  const { use, read = use, readIfSeen } = OWN_LOSSES[role];
  if (readIfSeen === undefined || presence === "hidden") return read;
  return presence === "present" ? readIfSeen : `${readIfSeen} once that topic exists`;
}

/** Read and Write imply Describe, so it can be missed by itself only where an ACL denies it. */
function withDescribe(operation: Need["operations"][number], mayDescribe: Allowed): Need["operations"] {
  return operation.allowed === false
    ? [operation]
    : [operation, { ...operation, name: "Describe", allowed: mayDescribe }];
}

function* needsOfQueue(
  { settings, sources, group, commits }: QueueFacts,
  facts: Facts,
  ownPrefix: Resource,
): Iterable<Need> {
  const { name: queue } = settings;
  const unprotected =
    "waiting messages are not protected from retention, and Sublet's topics do not get this one's message size and min.insync.replicas";
  for (const topic of sources instanceof Unknown ? [] : sources)
    yield { ...onTopic(topic, { Read: STOPS, DescribeConfigs: unprotected }), queue, what: "the queue's topic" };
  const isUsual = settings.group.startsWith(`${facts.namespace}.`);
  yield {
    subject: settings.group,
    queue,
    what: "the queue's group",
    resource: { type: "Group", name: isUsual ? `${facts.namespace}.` : settings.group, isPrefix: isUsual },
    operations: withDescribe({ name: "Read", allowed: group.mayRead, loss: STOPS, stops: true }, group.mayDescribe),
  };
  for (const role of commits instanceof Unknown ? [] : commits.reliesOn) {
    const { name, presence, may } = facts[role];
    const isHidden = presence === "hidden";
    // The commits decide only for a control topic that cannot be seen.
    if (may.Read !== false || (role === "control" && !isHidden)) continue;
    const loss =
      "a server that starts keeps the queue waiting, because the queue's commits say that the topic is in use";
    const operations = [{ name: "Read", allowed: false, loss, stops: true } as const];
    yield {
      subject: `queue ${queue}`,
      queue,
      name,
      isHidden,
      what: `the ${role} topic`,
      resource: ownPrefix,
      operations,
    };
  }
}

function onTopic({ name, presence, may }: TopicFacts, losses: Partial<Record<Operation, string>>): Omit<Need, "what"> {
  const operations = (Object.entries(losses) as [Operation, string][]).map(([operation, loss]) => ({
    name: operation,
    allowed: may[operation],
    loss,
    stops: [STOPS, ALL_WAIT, NEVER_READY].includes(loss),
  }));
  return {
    subject: name,
    resource: { type: "Topic", name, isPrefix: false },
    isHidden: presence === "hidden",
    operations,
  };
}

function* judge(
  { subject, name: resourceName = subject, isHidden, queue, what, resource, operations }: Need,
  tools: KafkaTools,
  usesIam: boolean,
): Iterable<Finding> {
  const about = { subject, queue };
  const names = (some: Need["operations"]): string[] => some.map(({ name }) => name);
  const [granted, denied] = [
    operations.filter(({ allowed }) => allowed === true),
    operations.filter(({ allowed }) => allowed === false),
  ];
  const open = operations.filter(({ allowed }) => allowed instanceof Unknown);
  const why = open[0]?.allowed;
  if (granted.length > 0) yield ok(about, `This user has ${listed(names(granted))} on ${what}.`);
  if (why instanceof Unknown)
    yield unchecked(
      { ...about, detail: why.why },
      `Whether this user has ${listed(names(open))} on ${what} is not known.`,
    );
  if (denied.length === 0) return;
  const [first, ...others] = new Set(denied.map(({ loss }) => loss));
  const lacking = listed(names(denied));
  const message = [
    isHidden ? `This user may not see ${what}, so ${first}.` : `This user lacks ${lacking} on ${what}, so ${first}.`,
    ...others.map((loss) => `Also, ${loss}.`),
    ...(isHidden ? [`Either Describe is denied, or the user lacks ${lacking}.`] : []),
  ].join(" ");
  const complain = denied.some(({ stops }) => stops) ? problem : warning;
  const list = tools.listAcls(resource.type, resourceName);
  if (usesIam) {
    const actions = new Set(denied.flatMap(({ name }) => IAM_ACTIONS[`${resource.type} ${name}`] ?? []));
    yield complain(
      about,
      message,
      `Allow ${listed([...actions].map((action) => `kafka-cluster:${action}`))} on it in the IAM policy.`,
    );
  } else if (granted.length > 0 && lacking === "Describe")
    yield complain(about, message, "Remove the ACL that denies Describe, which this shows:", list);
  else
    yield complain(
      about,
      message,
      "Add the ACL, and remove any deny that --list shows:",
      tools.allow(resource, names(denied)),
      list,
    );
}
