import { KEYS } from "../cluster/control/control-keys.js";
import type { ControlTopic } from "../cluster/control/control-topic.js";
import { backoffMs } from "../core/policy.js";
import { Bell } from "../log/clock.js";
import type { Log, Topic } from "../log/log.js";
import { asLogError, LogError, needingRead } from "../log/log-error.js";
import { KAFKA_BACKOFF, type Surroundings } from "../log/surroundings.js";
import type { QueueSettings } from "../queue/index.js";

const INTERVAL_MS = 60_000;
const POLICY = "cleanup.policy";

/** The topics that exist and that these queues read, by queue. */
export async function describeSources(log: Log, queues: readonly QueueSettings[]): Promise<Map<string, Topic>[]> {
  const named = queues.flatMap(({ source }) => (source.kind === "topics" ? source.topics : []));
  const hasPattern = queues.some(({ source }) => source.kind === "pattern");
  const found = await log.describeTopics(hasPattern ? undefined : [...new Set(named)]);
  return queues.map(({ source }) => {
    const names =
      source.kind === "topics" ? source.topics : [...found.keys()].filter((name) => source.pattern.test(name));
    return new Map(
      names.flatMap((name): [string, Topic][] => {
        const topic = found.get(name);
        if (topic instanceof LogError && topic.kind === "unreachable") throw topic;
        return topic === undefined || topic instanceof LogError || topic.internal ? [] : [[name, topic]];
      }),
    );
  });
}

/**
 * Looks for ways in which Sublet's own topics could lose what they hold, as happens when someone else has made
 * them, or a release that used the cluster's defaults. It mends the compaction of the control and state topics, and warns of the rest.
 */
export class TopicAudit {
  warnings: readonly string[] = [];
  private readonly bell: Bell;
  private queues: readonly QueueSettings[] = [];
  private subject = "";
  private readonly toldUnchecked = new Set<string>();
  private stopped = false;

  constructor(
    private readonly control: ControlTopic,
    private readonly stateTopic: string,
    private readonly surroundings: Surroundings,
  ) {
    this.bell = new Bell(surroundings.clock);
  }

  /** The first call starts it. It looks at once if there is anything new to look at. */
  follow(queues: readonly QueueSettings[]): void {
    const before = this.subject;
    this.queues = queues;
    this.subject = JSON.stringify([
      this.control.isInUse,
      queues.map(({ name, deadLetterTopic }) => [name, deadLetterTopic]),
    ]);
    if (before === "") void this.run();
    else if (before !== this.subject) this.bell.ring();
  }

  stop(): void {
    this.stopped = true;
    this.bell.ring();
  }

  private async run(): Promise<void> {
    const { logger, random } = this.surroundings;
    for (let failures = 0; !this.stopped; ) {
      const found = await this.inspect().catch(asLogError);
      failures = found instanceof LogError && found.kind === "unreachable" ? failures + 1 : 0;
      if (!(found instanceof LogError)) {
        for (const text of found) if (!this.warnings.includes(text)) logger.warn(text);
        this.warnings = found;
      }
      await this.bell.wait(failures === 0 ? INTERVAL_MS : backoffMs(KAFKA_BACKOFF, failures, random));
    }
  }

  private async inspect(): Promise<string[]> {
    const { log, replicationFactor } = this.surroundings;
    const { queues, control, stateTopic } = this;
    const controlTopic = control.name;
    const needed = new Map([[controlTopic, replicationFactor ?? 0]]);
    (await describeSources(log, queues)).forEach((sources, index) => {
      const { deadLetterTopic, redriveTopic } = queues[index] as QueueSettings;
      const copies = [...sources.values()].reduce((most, topic) => Math.max(most, topic.replicationFactor), 0);
      for (const name of [controlTopic, stateTopic, deadLetterTopic, redriveTopic])
        needed.set(name, replicationFactor ?? Math.max(copies, needed.get(name) ?? 0));
    });

    const warnings: string[] = [];
    const present: string[] = [];
    for (const [name, topic] of await log.describeTopics([...needed.keys()])) {
      if (topic instanceof LogError) {
        if (topic.acl !== undefined && this.mayHaveRedriven(name))
          warnings.push(`redriven messages may be waiting: ${needingRead(topic, name).message}`);
        continue;
      }
      present.push(name);
      const wanted = needed.get(name) ?? 0;
      const standard =
        replicationFactor === undefined ? "the topics that it serves have" : "kafka.replicationFactor asks for";
      if (topic.replicationFactor < wanted)
        warnings.push(
          `topic "${name}" has fewer copies (${topic.replicationFactor}) than ${standard} (${wanted}), so a broker's failure can stop queues or lose its records: add replicas with kafka-reassign-partitions`,
        );
    }
    const settings = await log.readSettings(present, [POLICY]).catch((thrown: unknown) => {
      const error = asLogError(thrown);
      if (error.kind === "unreachable") throw error;
      return new Map(present.map((name) => [name, error]));
    });
    for (const [name, found] of settings) {
      const policy = found instanceof LogError ? found : (found[POLICY] ?? "");
      if (name === controlTopic)
        warnings.push(...(await this.checkCompacted(name, policy, "pauses, queues and settings")));
      else if (name === stateTopic)
        warnings.push(...(await this.checkCompacted(name, policy, "finishes and retry times")));
      else if (typeof policy === "string" && policy.includes("compact"))
        warnings.push(
          `topic "${name}" is compacted, so Kafka removes all but the last message of each key: set its ${POLICY} to delete`,
        );
    }
    return warnings;
  }

  /** Kafka does not say whether a denied topic exists. */
  private mayHaveRedriven(topic: string): boolean {
    const queue = this.queues.find(({ redriveTopic }) => redriveTopic === topic);
    return (
      queue !== undefined && [...this.control.values.keys()].some((key) => key.startsWith(KEYS.handledIn(queue.group)))
    );
  }

  private async checkCompacted(topic: string, policy: string | LogError, what: string): Promise<string[]> {
    const { log, logger } = this.surroundings;
    if (policy instanceof LogError) {
      if (!this.toldUnchecked.has(topic))
        logger.info(`the ${POLICY} of topic "${topic}" must be compact, and cannot be checked: ${policy.message}`);
      this.toldUnchecked.add(topic);
      return [];
    }
    if (!policy.includes("delete")) return [];
    const error = await log.changeSettings(topic, { [POLICY]: "compact" }).then(() => undefined, asLogError);
    const fault = `topic "${topic}" has the ${POLICY} "${policy}", under which ${what} vanish with retention`;
    if (error !== undefined) return [`${fault}: set it to compact. ${error.message}`];
    logger.warn(`${fault}, so it has been set to compact`);
    return [];
  }
}
