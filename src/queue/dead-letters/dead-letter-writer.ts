import type { DueDeadLetter } from "../../core/partition/due-dead-letters.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import { sleep } from "../../log/clock.js";
import type { Appended, Draft } from "../../log/log.js";
import { asLogError, LogError, needing, topicAcl } from "../../log/log-error.js";
import { createOwnTopic } from "../../log/own-topic.js";
import { type QueueContext, spawn } from "../queue-context.js";
import { compressionFor, toDeadLetter } from "./dead-letter.js";

const MAX_BATCH_MESSAGES = 500;
const MAX_BATCH_BYTES = 1024 * 1024;
const MAX_TRACKED_REFUSALS = 1000;
const FLUSH_START_MS = 400;
const FLUSH_POLL_MS = 10;

interface Letter {
  readonly ledger: Ledger;
  readonly offset: number;
}

/** Writes dead letters, a batch at a time. A message finishes only after Kafka has confirmed its dead letter. */
export class DeadLetterWriter {
  /** Letters whose last write failed, the oldest first. The problem stands until they are no longer due. */
  private readonly refused = new Map<string, Letter>();
  /** Partitions that are being handed over, and have no time for another write. */
  private readonly barred = new WeakSet<Ledger>();
  private isWriting = false;

  constructor(
    private readonly context: QueueContext,
    private readonly ledgers: Pick<Ledgers, "withDeadLetters">,
    private readonly sourceTopics: () => string[],
  ) {}

  /** Whether a write is out, or could start. */
  get isBusy(): boolean {
    return this.isWriting || this.ledgers.withDeadLetters().length > 0;
  }

  /** Payloads cannot be dropped while they are written, so a batch has about `maxBytes` at most. */
  poll(maxBytes: number): void {
    for (const [name, { ledger, offset }] of this.refused) {
      if (ledger.deadLetters.has(offset)) break;
      this.refused.delete(name);
      if (this.refused.size === 0) this.context.problems.set("dead letters", undefined);
    }
    const due = this.isWriting ? [] : this.ledgers.withDeadLetters().filter((ledger) => !this.barred.has(ledger));
    if (due.length > 0) spawn(this.context, this.write(due, Math.min(maxBytes, MAX_BATCH_BYTES)));
  }

  /**
   * Before a hand-over. Writes start only early in `maxMs`, since the next owner would repeat one that
   * is still out. What is left goes into the checkpoint. Undefined if there is nothing to wait for.
   */
  flush(ledger: Ledger, maxMs: number): Promise<void> | undefined {
    const { clock } = this.context;
    const { deadLetters } = ledger;
    const startedAtMs = clock.nowMs();
    const isWaiting = (): boolean => {
      const waitedMs = clock.nowMs() - startedAtMs;
      if (waitedMs >= Math.min(FLUSH_START_MS, maxMs / 2)) this.barred.add(ledger);
      return (
        waitedMs < maxMs && deadLetters.writingCount + (this.barred.has(ledger) ? 0 : deadLetters.awaitingCount) > 0
      );
    };
    const wait = async (): Promise<void> => {
      while (isWaiting()) await sleep(clock, FLUSH_POLL_MS);
      this.barred.add(ledger);
    };
    return isWaiting() ? wait() : undefined;
  }

  private async write(ledgers: readonly Ledger[], maxBytes: number): Promise<void> {
    const { context } = this;
    const letters: Letter[] = [];
    const drafts: Draft[] = [];
    let bytes = 0;
    // Partitions take turns, so that a flood in one holds back no other.
    for (const turns = [...ledgers]; turns.length > 0 && letters.length < MAX_BATCH_MESSAGES && bytes < maxBytes; ) {
      const ledger = turns.shift() as Ledger;
      const due = ledger.deadLetters.take();
      if (due === undefined) continue;
      turns.push(ledger);
      letters.push({ ledger, offset: due.message.offset });
      drafts.push(this.draft(ledger, due));
      bytes += due.message.bytes;
    }
    this.isWriting = true;
    const results = await this.append(drafts).catch(asLogError);
    this.isWriting = false;
    let written = 0;
    letters.forEach((letter, index) => {
      const offset = results instanceof LogError ? results : (results[index] as Appended).offset;
      if (offset instanceof LogError) this.refuse(letter, offset);
      else {
        letter.ledger.deadLetters.written(letter.offset, context.clock.nowMs());
        written++;
      }
    });
    context.logger.debug({ count: written, topic: context.settings.deadLetterTopic }, "dead letters written");
    context.wake();
  }

  private refuse(letter: Letter, error: LogError): void {
    const { problems, clock } = this.context;
    const { ledger, offset } = letter;
    const what = `offset ${offset} of ${ledger.topic}-${ledger.partition}`;
    ledger.deadLetters.refused(offset, clock.nowMs());
    if (this.refused.size < MAX_TRACKED_REFUSALS) this.refused.set(what, letter);
    // Naming only the first keeps the text, and so the log, from changing with each message.
    if (this.refused.keys().next().value !== what) return;
    problems.set(
      "dead letters",
      new LogError(error.kind, `${what} stays open, because its dead letter cannot be written: ${error.message}`),
    );
  }

  private draft({ topic, partition }: Ledger, { message, attempts, error }: DueDeadLetter): Draft {
    const { settings, clock } = this.context;
    return toDeadLetter(
      message,
      { topic, partition, group: settings.group, attempts, error },
      Math.round(clock.wallMs()),
    );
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
    await createOwnTopic(this.context, { name, holds: "messages", sources: this.sourceTopics() });
    logger.info({ topic: name }, "created the dead-letter topic");
    return send();
  }
}
