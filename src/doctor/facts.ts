import type { TopicMetadata } from "../kafka/metadata-call.js";
import type { TopicSettings } from "../log/log.js";
import type { QueueSettings } from "../queue/index.js";

// What the cluster has said. `asking` gathers it, and `judging` turns it into findings with no I/O.

/** Stands wherever there was no clear answer, so that it cannot be taken for a good one. */
export class Unknown {
  constructor(readonly why: string) {}
}

export type Operation = "Read" | "Write" | "Create" | "DescribeConfigs" | "AlterConfigs";
export type Allowed = boolean | Unknown;

export interface TopicFacts {
  readonly name: string;
  /** Kafka does not say whether a topic that is hidden by ACLs exists. */
  readonly presence: "present" | "absent" | "hidden" | Unknown;
  readonly partitions: TopicMetadata["leaders"];
  readonly may: Readonly<Record<Operation, Allowed>>;
  readonly settings: TopicSettings | Unknown;
}

/** The types of group that are not for consumers, as Kafka names them. */
export const OTHER_GROUP_TYPES = ["share", "streams"] as const;
export type OtherGroupType = (typeof OTHER_GROUP_TYPES)[number];

export interface GroupFacts {
  readonly mayRead: Allowed;
  /** Read implies it, unless an ACL denies it. */
  readonly mayDescribe: Allowed;
  /** "others" are consumers that are not Sublet. */
  readonly users: "none" | "sublet" | "others" | OtherGroupType | Unknown;
}

export interface CommitFacts {
  /** The queue's topics that have a commit in any partition. */
  readonly topics: ReadonlySet<string>;
  /** The topics of Sublet's that the commits refer to, and that the queue therefore waits for. */
  readonly reliesOn: readonly ("control" | "state")[];
}

export interface QueueFacts {
  readonly settings: QueueSettings;
  /** Unknown if it has a pattern, and the topics could not be listed. */
  readonly sources: readonly TopicFacts[] | Unknown;
  readonly deadLetters: TopicFacts;
  readonly redrives: TopicFacts;
  readonly group: GroupFacts;
  readonly commits: CommitFacts | Unknown;
}

/** Kafka's answer to "could this topic be made with that many copies?". Undefined copies are the cluster's default. */
export interface Trial {
  readonly copies: number | undefined;
  readonly outcome: "possible" | { readonly refusal: string } | Unknown;
}

export type SessionTimeout = "accepted" | { readonly nearestMs: number | undefined } | Unknown;

export interface Facts {
  readonly namespace: string;
  /** `kafka.replicationFactor`. */
  readonly wantedCopies: number | undefined;
  readonly sessionTimeoutMs: number;
  readonly brokerCount: number;
  /** Of one broker. */
  readonly brokerSettings: Readonly<Record<string, string>> | Unknown;
  /** All that this user may see. */
  readonly topicNames: readonly string[];
  /** Whether any of them has no id. */
  readonly lacksTopicIds: boolean;
  readonly queues: readonly QueueFacts[];
  readonly control: TopicFacts;
  readonly state: TopicFacts;
  /** The topics that `Publish` is known to be used for. */
  readonly published: readonly TopicFacts[];
  readonly transactionalIds: { readonly mayWrite: Allowed; readonly mayDescribe: Allowed };
  /** Kafka's own, if it exists and this user may see it. */
  readonly transactionTopic: Pick<TopicFacts, "name" | "partitions" | "settings"> | undefined;
  readonly sessionTimeout: SessionTimeout;
  readonly trials: readonly Trial[];
  /** Whether Kafka's offsets topic is known to be there. */
  readonly hasOffsetsTopic: boolean;
}

export interface OwnTopic {
  readonly role: "control" | "state" | "dead-letter" | "redrive";
  readonly topic: TopicFacts;
  readonly queue: string | undefined;
  /** The existing topics that it serves. */
  readonly sources: readonly TopicFacts[];
}

export function presentSources({ sources }: QueueFacts): TopicFacts[] {
  return sources instanceof Unknown ? [] : sources.filter(({ presence }) => presence === "present");
}

/** The topics that Sublet makes and writes to. */
export function ownTopics({ control, state, queues }: Pick<Facts, "control" | "state" | "queues">): OwnTopic[] {
  const all = [...new Set(queues.flatMap(presentSources))];
  return [
    { role: "control", topic: control, queue: undefined, sources: all },
    { role: "state", topic: state, queue: undefined, sources: all },
    ...queues.flatMap((each): OwnTopic[] => {
      const served = { queue: each.settings.name, sources: presentSources(each) };
      return [
        { role: "dead-letter", topic: each.deadLetters, ...served },
        { role: "redrive", topic: each.redrives, ...served },
      ];
    }),
  ];
}

/** Those of the partition that has fewest. */
export function copiesOf({ partitions }: Pick<TopicFacts, "partitions">): number {
  return partitions.reduce(
    (fewest, { replicaCount }) => Math.min(fewest, replicaCount),
    partitions[0]?.replicaCount ?? 0,
  );
}

export function mostCopies(topics: readonly TopicFacts[]): number {
  return topics.reduce((most, topic) => Math.max(most, copiesOf(topic)), 0);
}

/** Why not all of these are known, if they are not. A managed service may leave some out. */
export function unreadSettings({ settings }: Pick<TopicFacts, "settings">, ...keys: string[]): string | undefined {
  if (settings instanceof Unknown) return settings.why;
  const absent = keys.filter((key) => settings[key] === undefined);
  return absent.length === 0 ? undefined : `the broker does not give ${absent.join(" or ")}`;
}

/** NaN if it is not known, so that no comparison with it holds. */
export function numberSetting({ settings }: Pick<TopicFacts, "settings">, key: string): number {
  return settings instanceof Unknown ? Number.NaN : Number(settings[key]);
}
