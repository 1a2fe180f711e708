import type { Message } from "../../core/message.js";
import type { Entry } from "../../core/partition/entry.js";
import type { Settler } from "../../core/scheduling/settler.js";
import type { Appended, Draft } from "../../log/log.js";
import { asLogError, LogError, needing, topicAcl } from "../../log/log-error.js";
import { createOwnTopic } from "../../log/own-topic.js";
import type { TopicWatch } from "../ownership/topic-watch.js";
import type { QueueContext } from "../queue-context.js";
import { compressionFor, toDeadLetter } from "./dead-letter.js";

const MAX_BATCH_MESSAGES = 500;
const MAX_BATCH_BYTES = 1024 * 1024;
const MAX_TRACKED_REFUSALS = 1000;

/** Writes dead letters, a batch at a time. A message finishes only after Kafka has confirmed its dead letter. */
export class DeadLetterWriter {
  /** Entries whose last write failed. The problem stands until they have finished. */
  private readonly refused = new Set<Entry>();
  busy = false;

  constructor(
    private readonly context: QueueContext,
    private readonly settler: Settler,
    private readonly watch: TopicWatch,
  ) {}

  poll(): void {
    const { board, problems } = this.context;
    for (const entry of this.refused) {
      if (entry.ledger.entries.get(entry.offset) === entry) break;
      this.refused.delete(entry);
      if (this.refused.size === 0) problems.set("dead letters", undefined);
    }
    if (!this.busy && board.doomed.size > 0) void this.write();
  }

  private async write(): Promise<void> {
    const { settler, context } = this;
    const entries: Entry[] = [];
    for (let bytes = 0; entries.length < MAX_BATCH_MESSAGES && bytes < MAX_BATCH_BYTES; ) {
      const entry = settler.takeDeadLetter();
      if (entry === undefined) break;
      entries.push(entry);
      bytes += (entry.payload as Message).bytes;
    }
    this.busy = true;
    const results = await this.append(entries.map((entry) => this.draft(entry))).catch(asLogError);
    this.busy = false;
    let written = 0;
    entries.forEach((entry, index) => {
      const offset = results instanceof LogError ? results : (results[index] as Appended).offset;
      if (offset instanceof LogError) this.refuse(entry, offset);
      else {
        settler.deadLetterWritten(entry);
        written++;
      }
    });
    context.logger.debug({ count: written, topic: context.settings.deadLetterTopic }, "dead letters written");
    context.wake();
  }

  private refuse(entry: Entry, error: LogError): void {
    const { problems, clock } = this.context;
    this.settler.deadLetterRefused(entry, clock.nowMs());
    if (this.refused.size < MAX_TRACKED_REFUSALS) this.refused.add(entry);
    // Naming only the first keeps the text, and so the log, from changing with each message.
    if (this.refused.values().next().value !== entry) return;
    const what = `offset ${entry.offset} of ${entry.ledger.topic}-${entry.ledger.partition}`;
    problems.set(
      "dead letters",
      new LogError(error.kind, `${what} stays open, because its dead letter cannot be written: ${error.message}`),
    );
  }

  private draft(entry: Entry): Draft {
    const { settings, clock } = this.context;
    const failure = {
      topic: entry.ledger.topic,
      partition: entry.ledger.partition,
      group: settings.group,
      attempts: entry.attempts,
      error: entry.lastError,
    };
    return toDeadLetter(entry.payload as Message, failure, Math.round(clock.wallMs()));
  }

  private async append(drafts: readonly Draft[]): Promise<Appended[]> {
    const { log, settings, logger } = this.context;
    const name = settings.deadLetterTopic;
    const send = (): Promise<Appended[]> =>
      log.append(name, drafts, { line: "copies", atomic: false, compression: compressionFor(drafts) });
    try {
      return await send();
    } catch (thrown) {
      const error = asLogError(thrown);
      // A topic that may not be seen may not exist yet.
      if (error.kind !== "missing")
        throw needing(error, `make or write to topic "${name}"`, topicAcl(name, "Create and Write"));
    }
    await createOwnTopic(this.context, { name, holds: "messages", sources: this.watch.sourceTopics });
    logger.info({ topic: name }, "created the dead-letter topic");
    return send();
  }
}
