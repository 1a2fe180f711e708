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
  readonly operations: readonly {
    readonly name: Operation;
    readonly allowed: Allowed;
    readonly loss: string;
    readonly stops: boolean;
  }[];
}

const STOPS = "the queue cannot serve";
const UNAUDITED = "Sublet cannot check that topic's settings";
const OWN_LOSSES: Record<OwnTopic["role"], { readonly use: string; readonly read?: string }> = {
  "dead-letter": {
    use: "a rejected message stays open, because its dead letter cannot be written",
    read: "dead letters cannot be listed or redriven",
  },
  redrive: { use: "dead letters cannot be redriven" },
  control: { use: "pauses and changes through the API fail" },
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
  const { namespace, queues, published, mayTransact } = facts;
  const ownPrefix: Resource = { type: "Topic", name: `_${namespace}.`, isPrefix: true };
  for (const queue of queues) yield* needsOfQueue(queue, facts, ownPrefix);
  for (const { role, topic, queue } of ownTopics(facts)) {
    const { use, read = use } = OWN_LOSSES[role];
    const losses = {
      ...(topic.presence !== "present" && { Create: use }),
      Write: use,
      Read: read,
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
    what: "Sublet's transactional ids",
    resource: { type: "TransactionalId", name: `${namespace}.publish.`, isPrefix: true },
    operations: [{ name: "Write", allowed: mayTransact, loss: "atomic publishing and redrives fail", stops: false }],
  };
  for (const topic of published)
    yield { ...onTopic(topic, { Write: "Publish fails for it" }), what: "a topic that is published to" };
}

function* needsOfQueue(
  { settings, sources, group, reliesOn }: QueueFacts,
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
    operations: [{ name: "Read", allowed: group.mayRead, loss: STOPS, stops: true }],
  };
  for (const role of reliesOn instanceof Unknown ? [] : reliesOn) {
    if (facts[role].may.Read !== false) continue;
    const loss =
      "a server that starts keeps the queue waiting, because the queue's commits say that the topic is in use";
    const operations = [{ name: "Read", allowed: false, loss, stops: true } as const];
    yield { subject: `queue ${queue}`, queue, what: `the ${role} topic`, resource: ownPrefix, operations };
  }
}

function onTopic({ name, may }: TopicFacts, losses: Partial<Record<Operation, string>>): Omit<Need, "what"> {
  const operations = (Object.entries(losses) as [Operation, string][]).map(([operation, loss]) => ({
    name: operation,
    allowed: may[operation],
    loss,
    stops: loss === STOPS,
  }));
  return { subject: name, resource: { type: "Topic", name, isPrefix: false }, operations };
}

function* judge(
  { subject, queue, what, resource, operations }: Need,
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
  const message = [
    `This user lacks ${listed(names(denied))} on ${what}, so ${first}.`,
    ...others.map((loss) => `Also, ${loss}.`),
  ].join(" ");
  const complain = denied.some(({ stops }) => stops) ? problem : warning;
  if (usesIam) {
    const actions = new Set(denied.flatMap(({ name }) => IAM_ACTIONS[`${resource.type} ${name}`] ?? []));
    yield complain(
      about,
      message,
      `Allow ${listed([...actions].map((action) => `kafka-cluster:${action}`))} on it in the IAM policy.`,
    );
  } else
    yield complain(about, message, "Add the ACL, and remove any that denies it:", tools.allow(resource, names(denied)));
}
