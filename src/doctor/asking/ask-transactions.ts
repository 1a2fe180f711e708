import { Code } from "../../kafka/error-codes.js";
import { tryDescribingTransaction, tryTransaction } from "../../kafka/harmless-calls.js";
import type { TopicMetadata } from "../../kafka/metadata-call.js";
import { type Facts, Unknown } from "../facts.js";
import { allowedBy } from "./answers.js";
import { readSettings } from "./ask-topics.js";
import type { Line } from "./line.js";

const TRANSACTIONAL_ID_NOT_FOUND = 105;
const PASSED_ACLS = [
  Code.NOT_COORDINATOR,
  Code.COORDINATOR_NOT_AVAILABLE,
  Code.COORDINATOR_LOAD_IN_PROGRESS,
  Code.INVALID_PRODUCER_ID_MAPPING,
  TRANSACTIONAL_ID_NOT_FOUND,
];

/** A transaction takes Write on its id, and finding its coordinator takes Describe. */
export async function askTransactionalIds(line: Line, prefix: string): Promise<Facts["transactionalIds"]> {
  const denial = Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED;
  const mayWrite = allowedBy(await line.ask(tryTransaction(prefix)), denial, PASSED_ACLS);
  const answer = await line.use((channel) => channel.sendIfSupported(tryDescribingTransaction(prefix)));
  const mayDescribe =
    answer === undefined
      ? new Unknown("the broker cannot describe a transaction, which Kafka does from 3.0 on")
      : allowedBy(answer, denial, PASSED_ACLS);
  return { mayWrite, mayDescribe };
}

/** It is taken from the list of all topics, because some brokers make it for anyone who asks about it by name. */
export async function askTransactionTopic(
  line: Line,
  listed: readonly TopicMetadata[],
): Promise<Facts["transactionTopic"]> {
  const topic = listed.find(({ name }) => name === "__transaction_state");
  if (topic === undefined) return undefined;
  const { name, leaders: partitions } = topic;
  return { name, partitions, settings: (await readSettings(line, [name]))(name).settings };
}
