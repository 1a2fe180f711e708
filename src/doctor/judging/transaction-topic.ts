import { copiesOf, type Facts, numberSetting, Unknown, unreadSettings } from "../facts.js";
import { type Finding, findingsOf } from "../finding.js";
import type { KafkaTools } from "../kafka-tools.js";
import { counted, onEveryBroker } from "../wording.js";

const { ok, unchecked, warning } = findingsOf("settings");

const COPIES = "transaction.state.log.replication.factor";
const MIN_ISR = "transaction.state.log.min.isr";
const MIN_IN_SYNC = "min.insync.replicas";
const LOSS = "atomic publishing and redrives fail";
const TOO_FEW = `Kafka's transaction topic needs more copies in sync than it has. On older brokers, such as 2.8, ${LOSS}.`;

/** Kafka makes this topic for the first transaction. From then on, the broker's settings for it count for nothing. */
export function* judgeTransactionTopic(facts: Facts, tools: KafkaTools): Iterable<Finding> {
  const { transactionTopic, brokerSettings, brokerCount } = facts;
  if (transactionTopic !== undefined) yield judgeExisting(transactionTopic, tools);
  else if (!(brokerSettings instanceof Unknown)) yield judgeFuture(brokerSettings, brokerCount);
}

function judgeExisting(topic: NonNullable<Facts["transactionTopic"]>, tools: KafkaTools): Finding {
  const { name: subject } = topic;
  const [copies, minInSync] = [copiesOf(topic), numberSetting(topic, MIN_IN_SYNC)];
  const gap = copies === 0 ? "Kafka lists none of its partitions" : unreadSettings(topic, MIN_IN_SYNC);
  if (gap !== undefined)
    return unchecked({ subject, detail: gap }, "Whether Kafka's transaction topic has enough copies is not known.");
  const about = { subject, detail: `${MIN_IN_SYNC} is ${minInSync}, with ${counted(copies, "copy", "copies")}` };
  if (minInSync <= copies) return ok(about, "Kafka's transaction topic has enough copies.");
  return warning(
    about,
    TOO_FEW,
    `It was made with a ${MIN_ISR} above ${COPIES}, and changing those does not change it now. Lower its own setting:`,
    tools.configure(subject, MIN_IN_SYNC, copies),
  );
}

function judgeFuture(settings: Readonly<Record<string, string>>, brokerCount: number): Finding {
  const [copies, minInSync] = [Number(settings[COPIES]), Number(settings[MIN_ISR])];
  const about = { subject: COPIES, detail: `${copies}${minInSync > 0 ? `, and ${MIN_ISR} is ${minInSync}` : ""}` };
  const cure = (most: number): string =>
    onEveryBroker({ [COPIES]: most, [MIN_ISR]: Math.min(minInSync || 1, Math.max(1, most - 1)) });
  if (copies > brokerCount)
    return warning(
      about,
      `Kafka cannot make its transaction topic with ${counted(brokerCount, "broker")}. Unless it has one already, ${LOSS}.`,
      `Start any brokers that are down. If none is, set ${cure(brokerCount)}`,
    );
  if (minInSync > copies) return warning(about, TOO_FEW, `Before the first transaction, set ${cure(copies)}`);
  const absent = [COPIES, MIN_ISR].find((key) => settings[key] === undefined);
  return absent === undefined
    ? ok(about, "Kafka has enough brokers for its transaction topic.")
    : unchecked({ subject: absent }, "The broker does not give this setting.");
}
