import { Code, LEFT_OUT } from "../../kafka/error-codes.js";
import { tryCreating } from "../../kafka/harmless-calls.js";
import { describeConfigs } from "../../kafka/kafkajs/calls.js";
import { metadataCall, type TopicMetadata } from "../../kafka/metadata-call.js";
import { LogError } from "../../log/log-error.js";
import { type Allowed, type TopicFacts, Unknown } from "../facts.js";
import { allowedBy, unknownFrom } from "./answers.js";
import { inLots, type Line } from "./line.js";

const MAX_TOPICS = 20_000;
const TOPICS_A_REQUEST = 250;
const TOPIC_RESOURCE = 2;
/** Kafka's numbers for the operations, which are their bits in a topic's permissions. */
const BITS = { Read: 3, Write: 4, Create: 5, Describe: 8, AlterConfigs: 11 };
const KEYS = [
  "cleanup.policy",
  "max.message.bytes",
  "message.format.version",
  "min.insync.replicas",
  "retention.bytes",
  "retention.ms",
  "unclean.leader.election.enable",
];
/** Some brokers make these for anyone who asks about them by name, even with creation turned off. */
const INTERNAL = ["__consumer_offsets", "__transaction_state", "__share_group_state"];
const CREATE_PASSED_ACLS = [Code.NONE, Code.INVALID_PARTITIONS, Code.TOPIC_ALREADY_EXISTS, Code.POLICY_VIOLATION];
const NO_PERMISSIONS = new Unknown("the broker does not list a user's permissions, which Kafka does from 2.3 on");

/** Create is asked about only for `toCreate`. Gives a way to look up each of `names`. */
export async function askTopics(
  line: Line,
  controller: Line,
  names: readonly string[],
  toCreate: ReadonlySet<string>,
): Promise<(name: string) => TopicFacts> {
  const found = new Map<string, TopicFacts>();
  const wanted = [...new Set(names)].filter((name) => !INTERNAL.includes(name)).slice(0, MAX_TOPICS);
  await inLots(wanted, TOPICS_A_REQUEST, async (lot) => {
    const described = await describe(line, lot);
    const configured = await readSettings(line, lot);
    // The permissions leave out a Create that is given on the whole cluster, and say nothing of a hidden topic.
    const doubted = lot.filter(
      (name) => toCreate.has(name) && described(name).presence !== "present" && described(name).may.Create !== true,
    );
    const creatable = await askCreate(controller, doubted);
    for (const name of lot) {
      const { may, ...topic } = described(name);
      const { settings, allowed } = configured(name);
      found.set(name, {
        ...topic,
        settings,
        may: { ...may, DescribeConfigs: allowed, Create: creatable.get(name) ?? may.Create },
      });
    }
  });
  const [internal, tooMany] = [
    new Unknown("Kafka's internal topics are left alone"),
    new Unknown(`only ${MAX_TOPICS} topics are checked`),
  ];
  return (name) => found.get(name) ?? unknownTopic(name, INTERNAL.includes(name) ? internal : tooMany);
}

function unknownTopic(name: string, why: Unknown): TopicFacts {
  const may = { Read: why, Write: why, Create: why, DescribeConfigs: why, AlterConfigs: why };
  return { name, presence: why, partitions: [], may, settings: why };
}

async function describe(line: Line, names: readonly string[]): Promise<(name: string) => TopicFacts> {
  const answer = await line.ask(metadataCall(names, true));
  const byName = new Map(answer instanceof LogError ? [] : answer.topics.map((topic) => [topic.name, factsOf(topic)]));
  return (name) =>
    byName.get(name) ?? unknownTopic(name, unknownFrom(answer instanceof LogError ? answer : LEFT_OUT, "describe it"));
}

function factsOf(topic: TopicMetadata): TopicFacts {
  const { name, errorCode, permissions, leaders: partitions } = topic;
  const blank = unknownTopic(name, NO_PERMISSIONS);
  // Read and Write each imply Describe, and are of no use without it.
  if (errorCode === Code.TOPIC_AUTHORIZATION_FAILED)
    return { ...blank, presence: "hidden", may: { ...blank.may, Read: false, Write: false } };
  if (errorCode !== Code.NONE && errorCode !== Code.UNKNOWN_TOPIC_OR_PARTITION)
    return unknownTopic(name, unknownFrom(topic, "describe it"));
  const isSet = (bit: number): boolean => permissions >= 0 && (permissions & (1 << bit)) !== 0;
  // The topic has just been described, so permissions that lack Describe have not been filled in.
  const has = (bit: number): Allowed => (isSet(BITS.Describe) ? isSet(bit) : NO_PERMISSIONS);
  const may = {
    ...blank.may,
    Read: has(BITS.Read),
    Write: has(BITS.Write),
    Create: has(BITS.Create),
    AlterConfigs: has(BITS.AlterConfigs),
  };
  return { ...blank, presence: errorCode === Code.NONE ? "present" : "absent", partitions, may };
}

export async function readSettings(
  line: Line,
  names: readonly string[],
): Promise<(name: string) => { settings: TopicFacts["settings"]; allowed: Allowed }> {
  const answer = await line.ask(
    describeConfigs({ resources: names.map((name) => ({ type: TOPIC_RESOURCE, name, configNames: KEYS })) }),
  );
  const byName = new Map(answer instanceof LogError ? [] : answer.resources.map((each) => [each.resourceName, each]));
  return (name) => {
    const resource = byName.get(name);
    const outcome = answer instanceof LogError ? answer : (resource ?? LEFT_OUT);
    const allowed = allowedBy(outcome, Code.TOPIC_AUTHORIZATION_FAILED, [Code.NONE, Code.UNKNOWN_TOPIC_OR_PARTITION]);
    if (resource?.errorCode !== Code.NONE)
      return {
        allowed,
        settings:
          allowed === false ? new Unknown("it takes DescribeConfigs") : unknownFrom(outcome, "give its settings"),
      };
    const entries = resource.configEntries.flatMap(({ configName, configValue }) =>
      configValue === null ? [] : [[configName, configValue] as const],
    );
    return { allowed, settings: Object.fromEntries(entries) };
  };
}

async function askCreate(controller: Line, names: readonly string[]): Promise<Map<string, Allowed>> {
  if (names.length === 0) return new Map();
  const answer = await controller.ask(tryCreating(names));
  const byName = new Map(answer instanceof LogError ? [] : answer.topicErrors.map((each) => [each.topic, each]));
  return new Map(
    names.map((name) => {
      const outcome = answer instanceof LogError ? answer : (byName.get(name) ?? LEFT_OUT);
      // Before Kafka 2.0, Create could only be given on the cluster.
      const isOld = byName.get(name)?.errorCode === Code.CLUSTER_AUTHORIZATION_FAILED;
      return [name, isOld ? false : allowedBy(outcome, Code.TOPIC_AUTHORIZATION_FAILED, CREATE_PASSED_ACLS)];
    }),
  );
}
