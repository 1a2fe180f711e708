import { contentBytes } from "../core/message.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { Compression, Draft, WriteLine } from "../log/log.js";
import { asLogError, certain, inDoubt, LogError, needing, oversizedMessage, topicAcl } from "../log/log-error.js";
import type { Cluster } from "./cluster.js";
import { Code, check, hasCode, KafkaError, transactionAcl } from "./error-codes.js";
import type { Producer } from "./kafkajs/calls.js";
import { type Patience, persist } from "./persist.js";
import type { Produced } from "./produce-call.js";
import { ProduceRequests } from "./produce-requests.js";
import { encodeBatch } from "./records/encode-batch.js";

const MAX_BATCH_BYTES = 512 * 1024;
const RECORD_BYTES = 16;
/** Kafka refuses the batch for one message's sake, and stores none of it. */
const MESSAGE_FAULTS = [
  Code.MESSAGE_TOO_LARGE,
  Code.RECORD_LIST_TOO_LARGE,
  Code.INVALID_RECORD,
  Code.INVALID_TIMESTAMP,
  Code.CORRUPT_MESSAGE,
];
/** Kafka has forgotten the producer, as it does after a long quiet or when a topic is made again. */
export const FORGOTTEN = [
  Code.OUT_OF_ORDER_SEQUENCE_NUMBER,
  Code.UNKNOWN_PRODUCER_ID,
  Code.INVALID_PRODUCER_EPOCH,
  Code.INVALID_PRODUCER_ID_MAPPING,
  Code.PRODUCER_FENCED,
];
/** What Kafka answers before it acts. Any other code can also come afterwards, as when a leader is deposed. */
const REFUSALS = [
  ...MESSAGE_FAULTS,
  ...FORGOTTEN,
  Code.NOT_ENOUGH_REPLICAS,
  Code.INVALID_TOPIC,
  Code.INVALID_TXN_STATE,
  Code.CONCURRENT_TRANSACTIONS,
  Code.POLICY_VIOLATION,
];

const WRONG_BROKER = [Code.NOT_LEADER_OR_FOLLOWER, Code.UNKNOWN_TOPIC_OR_PARTITION];

/** The most that a batch's failed tries may have done, whatever the last one was answered. */
type FailedTries =
  /** None stored it. */
  | "refused"
  /**
   * A broker said that it is not the leader, and gave no offset. Kafka gives one if it had stored the batch by then, but
   * its protocol does not promise that. So this is believed only beside a refusal, and the numbers still count as used.
   */
  | "misdirected"
  | "in doubt";

/** Whether a request that failed so may have taken effect, or may yet. */
export function mayHaveLanded(error: LogError): boolean {
  return error instanceof KafkaError ? error.kind !== "denied" && !hasCode(error, ...REFUSALS) : error.inDoubt;
}

/**
 * One producer id and its sequence numbers, by which Kafka drops a batch that a retry repeats.
 * Each partition takes one `write` at a time.
 *
 * Kafka compares the numbers and not the messages. So a number that may have reached the log is never used for
 * another batch, which Kafka would drop and report as written.
 */
export class ProducerSession {
  /** It must start no more writes. A new id is needed. */
  spoiled = false;
  private readonly sequences = new Map<string, number>();
  private readonly requests: ProduceRequests;

  constructor(
    private readonly cluster: Cluster,
    readonly producer: Producer,
    private readonly transactionalId: string | null,
    private readonly line: WriteLine,
  ) {
    this.requests = new ProduceRequests(transactionalId, cluster.settings.requestTimeoutMs);
  }

  /**
   * Writes drafts in order. A message that Kafka refuses fails alone; any other fault fails all that are left.
   * After a retry there can be fewer results than drafts. A new session must then write the rest, or the whole transaction.
   */
  async write(
    id: PartitionId,
    drafts: readonly Draft[],
    compression: Compression,
    patience: Patience,
  ): Promise<(number | LogError)[]> {
    const results: (number | LogError)[] = [];
    let mostDrafts = Infinity;
    while (results.length < drafts.length) {
      const batch = nextBatch(drafts, results.length, mostDrafts);
      const { outcome, tries } = await this.send(id, batch, compression, patience);
      if (typeof outcome === "number") {
        for (let index = 0; index < batch.length; index++) results.push(outcome + index);
        mostDrafts *= 2;
        continue;
      }
      const mayBeStored = tries !== "refused";
      const isMessageFault = hasCode(outcome, ...MESSAGE_FAULTS);
      if (isMessageFault && !mayBeStored) {
        if (batch.length > 1) mostDrafts = batch.length >> 1;
        else results.push(refusalOf(id, batch[0] as Draft, outcome));
        continue;
      }
      this.spoiled ||= mayBeStored || outcome.kind !== "denied";
      // Within a transaction nothing is in doubt, since a failed write aborts it.
      const isInDoubt = mayBeStored && this.transactionalId === null;
      const mayRepeat = mayBeStored && (!isInDoubt || tries === "misdirected");
      if (mayRepeat && (isMessageFault || hasCode(outcome, ...FORGOTTEN))) break;
      const unsent = mayBeStored || outcome.inDoubt ? certain(outcome) : outcome;
      const own = isInDoubt ? inDoubt("it", "written", outcome) : unsent;
      for (const _ of batch) results.push(own);
      if (isMessageFault) break;
      while (results.length < drafts.length) results.push(unsent);
    }
    return results;
  }

  private async send(
    id: PartitionId,
    drafts: readonly Draft[],
    compression: Compression,
    patience: Patience,
  ): Promise<{ outcome: number | LogError; tries: FailedTries }> {
    const { cluster, transactionalId } = this;
    const name = partitionName(id);
    const baseSequence = this.sequences.get(name) ?? 0;
    const batch = encodeBatch(drafts, {
      ...this.producer,
      baseSequence,
      transactional: transactionalId !== null,
      compression,
    });
    const [doing, acl] = [`write to topic "${id.topic}"`, topicAcl(id.topic, "Write")];
    let tries: FailedTries = "refused";
    const outcome = await persist(patience, async (again) => {
      const { address } = await cluster.leader(id, again).catch((error: unknown) => {
        throw needing(asLogError(error), doing, acl);
      });
      let answer: Produced | undefined;
      try {
        answer = await this.requests.send(cluster.channel(address, this.line), id, batch, patience.giveUpAtMs);
        check(answer, doing, acl, transactionAcl(transactionalId ?? ""));
        if (answer.baseOffset >= 0) return answer.baseOffset;
        throw new LogError("refused", `Kafka gave no offset for a write to ${name}`, { inDoubt: true });
      } catch (error) {
        if (tries !== "in doubt" && mayHaveLanded(asLogError(error)))
          tries = hasCode(error, ...WRONG_BROKER) && answer?.baseOffset === -1 ? "misdirected" : "in doubt";
        throw error;
      }
    }).catch(asLogError);
    if (typeof outcome === "number") this.sequences.set(name, (baseSequence + drafts.length) % 2 ** 31);
    return { outcome, tries };
  }
}

function refusalOf({ topic }: PartitionId, draft: Draft, error: LogError): LogError {
  return error.kind === "too-large" ? oversizedMessage(topic, contentBytes(draft)) : error;
}

function nextBatch(drafts: readonly Draft[], from: number, mostDrafts: number): Draft[] {
  let end = from;
  for (let bytes = 0; end < drafts.length && end - from < mostDrafts; end++) {
    bytes += contentBytes(drafts[end] as Draft) + RECORD_BYTES;
    if (bytes > MAX_BATCH_BYTES && end > from) break;
  }
  return drafts.slice(from, end);
}
