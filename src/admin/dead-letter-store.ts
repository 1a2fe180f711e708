import { KEYS } from "../cluster/control/control-keys.js";
import type { ControlTopic } from "../cluster/control/control-topic.js";
import type { ControlWriter } from "../cluster/control/control-writer.js";
import { OffsetSet } from "../core/collections/offset-set.js";
import { contentBytes, type Message } from "../core/message.js";
import type { PartitionId } from "../core/partition-id.js";
import { type Draft, NO_TOPIC_ID } from "../log/log.js";
import { asLogError, LogError, needing, needingRead, topicAcl } from "../log/log-error.js";
import { createOwnTopic } from "../log/own-topic.js";
import { scan } from "../log/scan.js";
import type { QueueContext, QueueRunner } from "../queue/index.js";
import { type DeadLetter, fromDeadLetter } from "../queue/index.js";

/** A dead letter's partition and offset in its topic. */
export type LetterId = readonly [partition: number, offset: number];

export interface Letter {
  readonly id: LetterId;
  readonly letter: DeadLetter;
  readonly failedAtMs: number;
}

export interface Handling {
  readonly redrive: boolean;
  /** Undefined for all. */
  readonly ids?: readonly LetterId[] | undefined;
  readonly most: number;
  readonly dryRun: boolean;
}

interface LetterPartition {
  readonly partition: number;
  readonly key: string;
  /** The key under which the same was stored before the topic had an id. */
  readonly oldKey: string | undefined;
  /** Redriven, discarded, gone from the topic, or not this queue's. */
  readonly handled: OffsetSet;
  readonly endOffset: number;
}

export const MAX_HANDLING_MS = 20_000;
const MAX_LIST_MS = 3000;
const STEP_LETTERS = 1000;
const STEP_BYTES = 2 * 1024 * 1024;
/** Keeps the record of a partition's handled letters well inside a Kafka message. */
const MAX_EDGES = 40_000;

/** Reads a queue's dead letters, and keeps track of those that have been dealt with. They are never deleted. */
export class DeadLetterStore {
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly context: QueueContext,
    private readonly watch: QueueRunner["topics"],
    private readonly control: ControlTopic,
    private readonly writer: ControlWriter,
  ) {}

  /** `next` is where the next page starts. */
  async list(from: LetterId, most: number): Promise<{ letters: Letter[]; next: LetterId | undefined; total: number }> {
    const { clock } = this.context;
    const untilMs = clock.nowMs() + MAX_LIST_MS;
    const partitions = await this.partitions();
    const total = partitions.reduce((sum, { handled, endOffset }) => sum + handled.countMissing(0, endOffset), 0);
    const letters: Letter[] = [];
    let bytes = 0;
    for (const part of partitions.filter(({ partition }) => partition >= from[0])) {
      for await (const message of this.unhandled(part, part.partition === from[0] ? from[1] : 0, part.endOffset)) {
        const id = [part.partition, message.offset] as const;
        if (letters.length >= most || bytes >= STEP_BYTES || clock.nowMs() > untilMs)
          return { letters, next: id, total };
        const letter = this.ownLetter(message);
        if (letter === undefined) continue;
        letters.push({ id, letter, failedAtMs: message.timestampMs });
        bytes += message.bytes;
      }
    }
    return { letters, next: undefined, total };
  }

  /** One at a time, so that each sees what the one before it did. */
  handle(handling: Handling): Promise<{ count: number; more: boolean }> {
    const untilMs = this.context.clock.nowMs() + MAX_HANDLING_MS;
    const result = this.last.then(() => this.handleNow(handling, untilMs));
    this.last = result.catch(() => undefined);
    return result;
  }

  private async handleNow(
    { redrive, ids, most, dryRun }: Handling,
    untilMs: number,
  ): Promise<{ count: number; more: boolean }> {
    const { clock } = this.context;
    const partitions = await this.partitions();
    const absent = ids?.find(([partition, offset]) => offset >= (partitions[partition]?.endOffset ?? 0));
    if (absent !== undefined) throw new LogError("missing", `there is no dead letter ${absent.join(":")}`);
    let count = 0;
    for (const part of partitions) {
      const chosen =
        ids && new Set(ids.filter(([partition]) => partition === part.partition).map(([, offset]) => offset));
      if (chosen?.size === 0) continue;
      const [first, end] = chosen ? [Math.min(...chosen), Math.max(...chosen) + 1] : [0, part.endOffset];
      let step: DeadLetter[] = [];
      let bytes = 0;
      const store = async (): Promise<void> => {
        if (step.length > 0 && !dryRun) await this.store(part, redrive ? step : []);
        step = [];
        bytes = 0;
      };
      for await (const message of this.unhandled(part, first, end)) {
        if (count >= most || clock.nowMs() > untilMs) return store().then(() => ({ count, more: true }));
        if (chosen?.has(message.offset) === false) continue;
        part.handled.add(chosen ? message.offset : 0, message.offset + 1);
        const letter = this.ownLetter(message);
        if (letter === undefined) continue;
        count++;
        bytes += contentBytes(letter);
        if (step.push(letter) >= STEP_LETTERS || bytes >= STEP_BYTES) await store();
      }
      await store();
    }
    return { count, more: false };
  }

  /** The letters and the note that they have been sent go in one transaction, so a crash cannot part them. */
  private async store({ key, oldKey, handled }: LetterPartition, letters: readonly DeadLetter[]): Promise<void> {
    const { context, watch } = this;
    const { redriveTopic: topic, deadLetterTopic } = context.settings;
    if (handled.edges.length > MAX_EDGES)
      throw new LogError(
        "refused",
        "too many scattered dead letters have been handled: redrive or discard the older ones first",
      );
    const drafts = letters.map((letter): Draft => {
      const origin = Buffer.from(`${letter.topic}:${letter.partition}:${letter.offset}`);
      return {
        key: letter.key,
        value: letter.value,
        headers: [...letter.headers, { key: "__sublet.origin", value: origin }],
        timestampMs: Math.round(context.clock.wallMs()),
      };
    });
    if (drafts.length > 0 && !watch.topics.has(topic)) {
      const sources = [deadLetterTopic, ...watch.sourceTopics];
      await createOwnTopic(context, { name: topic, holds: "messages", partitionCount: 1, sources }).catch(
        (error: unknown) => {
          throw needing(
            asLogError(error),
            `redrive through topic "${topic}"`,
            topicAcl(topic, "Create, Write and Read"),
          );
        },
      );
    }
    const changes = new Map<string, unknown>([[key, handled.edges]]);
    if (oldKey !== undefined) changes.set(oldKey, undefined);
    await this.writer.write({ changes, others: drafts.length > 0 ? { topic, drafts } : undefined });
  }

  private ownLetter(message: Message): DeadLetter | undefined {
    const letter = fromDeadLetter(message);
    return letter?.group === this.context.settings.group ? letter : undefined;
  }

  private async *unhandled(
    { partition, handled }: LetterPartition,
    from: number,
    end: number,
  ): AsyncGenerator<Message> {
    const { context } = this;
    const offset = handled.nextMissing(from);
    if (offset >= end) return;
    for await (const { messages, nextOffset } of scan(context, {
      topic: context.settings.deadLetterTopic,
      partition,
      offset,
    })) {
      for (const message of messages) if (message.offset < end && !handled.has(message.offset)) yield message;
      if (nextOffset >= end) return;
    }
  }

  private async partitions(): Promise<LetterPartition[]> {
    const { log, settings } = this.context;
    const name = settings.deadLetterTopic;
    const topic = (await log.describeTopics([name])).get(name);
    if (topic === undefined || (topic instanceof LogError && topic.kind === "missing")) return [];
    if (topic instanceof LogError) throw needingRead(topic, name);
    const ids = Array.from({ length: topic.partitionCount }, (_, partition) => ({ topic: name, partition }));
    const [starts, ends] = await Promise.all([
      log.findOffsets(ids, "earliest"),
      log.findOffsets(ids, "stable"),
      this.control.sync(),
    ]);
    const { values } = this.control;
    const partitions = ids.map(async (id) => {
      const { partition } = id;
      const [startOffset, endOffset] = [starts[partition], ends[partition]];
      if (typeof startOffset !== "number") throw startOffset;
      if (typeof endOffset !== "number") throw endOffset;
      const key = KEYS.handled(settings.group, topic.id, partition);
      const idlessKey = KEYS.handled(settings.group, NO_TOPIC_ID, partition);
      const oldKey = key !== idlessKey && values.has(idlessKey) ? idlessKey : undefined;
      const usedKey = values.has(key) ? key : idlessKey;
      const stored =
        usedKey === idlessKey && (await this.predatesLetters(usedKey, id, startOffset)) ? [0] : values.get(usedKey);
      const handled = new OffsetSet(Array.isArray(stored) && stored.length % 2 === 1 ? (stored as number[]) : [0]);
      if (startOffset > 0) handled.add(0, startOffset);
      return { partition, key, oldKey, handled, endOffset };
    });
    return Promise.all(partitions);
  }

  /** With no id in its key, a record may be about an earlier topic of this name. It is then older than every letter. */
  private async predatesLetters(key: string, id: PartitionId, startOffset: number): Promise<boolean> {
    const writtenAtMs = this.control.writtenAtMs.get(key);
    if (writtenAtMs === undefined) return true;
    const [firstNewer] = await this.context.log.findOffsets([id], writtenAtMs + 1);
    if (typeof firstNewer !== "number") throw firstNewer;
    return firstNewer <= startOffset;
  }
}
