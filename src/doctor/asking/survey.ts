import { hasReservedName } from "../../core/reserved-topics.js";
import { Code, LEFT_OUT, quoteKafka } from "../../kafka/error-codes.js";
import { tryCopies } from "../../kafka/harmless-calls.js";
import { describeConfigs } from "../../kafka/kafkajs/calls.js";
import { metadataCall } from "../../kafka/metadata-call.js";
import { NO_TOPIC_ID } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import type { QueueSettings } from "../../queue/index.js";
import type { Entered } from "../connecting/visit.js";
import { type Facts, mostCopies, type OwnTopic, ownTopics, type QueueFacts, type Trial, Unknown } from "../facts.js";
import { unknownFrom } from "./answers.js";
import { askCommits } from "./ask-commits.js";
import { askGroups } from "./ask-groups.js";
import { askSessionTimeout } from "./ask-session-timeout.js";
import { askTopics } from "./ask-topics.js";
import { askTransactionalIds, askTransactionTopic } from "./ask-transactions.js";
import { inLots, type Line } from "./line.js";

export interface Questions extends Pick<Facts, "namespace" | "wantedCopies" | "sessionTimeoutMs"> {
  readonly queues: readonly QueueSettings[];
  readonly published: readonly string[];
}

const BROKER_RESOURCE = 4;
const BROKER_KEYS = [
  "group.max.session.timeout.ms",
  "group.min.session.timeout.ms",
  "offset.metadata.max.bytes",
  "offsets.topic.replication.factor",
  "transaction.state.log.min.isr",
  "transaction.state.log.replication.factor",
];
const COMMITS_AT_ONCE = 20;
const MAX_TRIALS = 5;

/** Asks the cluster all that the checks need. `brokers` are those that can be reached, by id, and may be none. */
export async function survey(
  questions: Questions,
  bootstrap: Entered,
  brokers: ReadonlyMap<number, Entered>,
): Promise<Facts> {
  const { namespace, wantedCopies, sessionTimeoutMs } = questions;
  const { line, metadata } = bootstrap;
  const lines = brokers.size === 0 ? [line] : [...brokers.values()].map((each) => each.line);
  const controller = brokers.get(metadata.controllerId)?.line ?? line;
  const [controlName, stateName] = [`_${namespace}.control`, `_${namespace}.state`];

  const transactionalIds = await askTransactionalIds(line, `${namespace}.publish.`);
  const brokerSettings = await askBrokerSettings(brokers);
  const sessionTimeout = await askSessionTimeout(lines, brokerSettings, `${namespace}.`, sessionTimeoutMs);
  const groups = await askGroups(
    line,
    lines,
    questions.queues.map(({ group }) => group),
  );

  const listing = await line.ask(metadataCall(undefined));
  const topicNames = listing instanceof LogError ? [] : listing.topics.map(({ name }) => name);
  const own = new Set([
    controlName,
    stateName,
    ...questions.queues.flatMap((queue) => [queue.deadLetterTopic, queue.redriveTopic]),
  ]);
  const matchable = topicNames.filter((name) => !hasReservedName(namespace, name) && !own.has(name)).sort();
  const reading = questions.queues.map((settings) => {
    const { source } = settings;
    return {
      settings,
      names: source.kind === "topics" ? source.topics : matchable.filter((name) => source.pattern.test(name)),
    };
  });
  const topic = await askTopics(
    line,
    controller,
    [...own, ...questions.published, ...reading.flatMap(({ names }) => names)],
    own,
  );
  const [control, state] = [topic(controlName), topic(stateName)];

  // Commits can be large, and matter only if a queue could not read what they refer to, or must have them to start.
  const wantsCommits = control.may.Read === false || state.may.Read === false;
  const queues: QueueFacts[] = [];
  const factsOf = async ({ settings, names }: (typeof reading)[number]): Promise<QueueFacts> => ({
    settings,
    sources:
      settings.source.kind === "pattern" && listing instanceof LogError ? unknownFrom(listing) : names.map(topic),
    deadLetters: topic(settings.deadLetterTopic),
    redrives: topic(settings.redriveTopic),
    group: groups.of(settings.group),
    commits:
      wantsCommits || settings.startFrom === "fail"
        ? await askCommits(groups.coordinators.get(settings.group), settings.group, new Set(names))
        : new Unknown("not asked"),
  });
  await inLots(reading, COMMITS_AT_ONCE, async (lot) => queues.push(...(await Promise.all(lot.map(factsOf)))));

  return {
    namespace,
    wantedCopies,
    sessionTimeoutMs,
    brokerCount: metadata.brokers.size,
    brokerSettings,
    topicNames,
    lacksTopicIds:
      !(listing instanceof LogError) &&
      listing.topics.some(({ id, errorCode }) => errorCode === Code.NONE && id === NO_TOPIC_ID),
    queues,
    control,
    state,
    published: questions.published.map(topic),
    transactionalIds,
    transactionTopic: await askTransactionTopic(line, listing instanceof LogError ? [] : listing.topics),
    sessionTimeout,
    trials: await tryOwnTopics(controller, ownTopics({ control, state, queues }), wantedCopies),
    hasOffsetsTopic: groups.coordinators.size > 0 || topicNames.includes("__consumer_offsets"),
  };
}

/** A broker gives only its own. */
async function askBrokerSettings(brokers: ReadonlyMap<number, Entered>): Promise<Facts["brokerSettings"]> {
  const [first] = brokers;
  if (first === undefined) return new Unknown("no broker can be reached at its advertised address");
  const [id, { line }] = first;
  const answer = await line.ask(
    describeConfigs({ resources: [{ type: BROKER_RESOURCE, name: String(id), configNames: BROKER_KEYS }] }),
  );
  if (answer instanceof LogError) return unknownFrom(answer);
  const [resource] = answer.resources;
  if (resource?.errorCode === Code.CLUSTER_AUTHORIZATION_FAILED)
    return new Unknown("it takes DescribeConfigs on the cluster, which Sublet does not need");
  if (resource?.errorCode !== Code.NONE) return unknownFrom(resource ?? LEFT_OUT, "give the broker's settings");
  return Object.fromEntries(
    resource.configEntries.flatMap(({ configName, configValue }) =>
      configValue === null ? [] : [[configName, configValue]],
    ),
  );
}

/** One trial for each number of copies that Sublet would ask for, since each counts against a quota as if it were real. */
async function tryOwnTopics(
  controller: Line,
  topics: readonly OwnTopic[],
  wantedCopies: number | undefined,
): Promise<Trial[]> {
  const byCopies = new Map<number | undefined, string>();
  for (const { topic, sources } of topics) {
    if (topic.presence !== "absent" || topic.may.Create !== true) continue;
    const sourceCopies = mostCopies(sources);
    byCopies.set(wantedCopies ?? (sourceCopies > 1 ? sourceCopies : undefined), topic.name);
  }
  const attempt = async ([copies, name]: [number | undefined, string]): Promise<Trial> => {
    const answer = await controller.ask(tryCopies(name, copies));
    if (answer instanceof LogError) return { copies, outcome: unknownFrom(answer) };
    const [result = LEFT_OUT] = answer.topicErrors;
    if (result.errorCode === Code.INVALID_REPLICATION_FACTOR)
      return { copies, outcome: { refusal: quoteKafka(result.errorMessage ?? "") } };
    return {
      copies,
      outcome: result.errorCode === Code.NONE ? "possible" : unknownFrom(result, `create topic "${name}"`),
    };
  };
  return Promise.all([...byCopies].slice(0, MAX_TRIALS).map(attempt));
}
