import { range } from "../../support/until.js";
import { START_WALL_MS } from "../fake-time.js";
import { type Draft, LogError, type MemoryLog } from "../sublet.js";
import type { Judge } from "./judge.js";
import type { QueueRecord } from "./queue-record.js";

/** A server notices a new topic at its next look. */
const TOPIC_REFRESH_MS = 5000;

/** On a dead letter that Kafka has stored: it is deserved, whole, and the only one of its message. */
export function checkDeadLetter(queue: QueueRecord, draft: Draft, isInDoubt: boolean) {
  const { judge } = queue;
  // A write that has to make its topic first is sent twice, and this is when it was first sent.
  const sentAtMs = draft.timestampMs - START_WALL_MS - judge.stage.time.stepMs;
  const fact = (name: string) => String(draft.headers.findLast(({ key }) => key === `__dlq.errors.${name}`)?.value);
  const partition = queue.partitions.get(`${fact("topic")}-${fact("partition")}`);
  const message = partition?.find(Number(fact("offset")));
  if (partition === undefined || message === undefined) return judge.fail("P7", "a dead letter names no message");
  judge.trace?.(`dead letter of ${message.name}, sent at ${sentAtMs}${isInDoubt ? ", with its answer lost" : ""}`);
  queue.deadLetterCount++;
  judge.work.causes++;
  if (!message.hasContent(draft, true)) judge.fail("P7", `the dead letter of ${message.name} has other bytes`);
  const first = message.deadLetter;
  // One that was sent before a Seek was committed may be of either epoch.
  const mayBeStale = sentAtMs <= partition.startedAfreshAtMs;
  message.deadLetter = { sentAtMs, isInDoubt: isInDoubt || mayBeStale };
  if (mayBeStale) return;
  if (!message.mayBeDoomed)
    judge.fail("dead letter", `${message.name} was dead-lettered after ${message.mostAttempts} attempts, unrejected`);
  if (
    first !== undefined &&
    !first.isInDoubt &&
    // The write of a server that has gone may land after its successor's.
    !partition.wasUpset(Math.min(first.sentAtMs, sentAtMs)) &&
    partition.seekUntilMs < first.sentAtMs
  )
    judge.fail("dead letter", `${message.name} has a second dead letter`);
}

/** Takes in what a Redrive has written to a queue's own topic. */
export async function noteRedriven(judge: Judge, log: MemoryLog, topic: string) {
  const queue = [...judge.queues.values()].find(({ policies }) => policies.settings.redriveTopic === topic);
  const described = (await log.describeTopics([topic])).get(topic);
  if (queue === undefined || described === undefined || described instanceof LogError) return;
  if (queue.redrivenCount === 0) judge.disturb(TOPIC_REFRESH_MS);
  for (const index of range(described.partitionCount)) {
    const partition = queue.partition(topic, index);
    for (const { messages } of partition.log.read(0, Infinity).pieces) {
      for (const message of messages.filter(({ offset }) => partition.find(offset) === undefined)) {
        partition.produced(message.offset, message, {});
        queue.redrivenCount++;
        judge.trace?.(`redriven as ${partition.name}/${message.offset}`);
      }
    }
  }
  if (queue.redrivenCount > queue.deadLetterCount)
    judge.fail("dead letter", `${queue.redrivenCount} were redriven, of ${queue.deadLetterCount} in ${queue.name}`);
}
