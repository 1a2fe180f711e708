import { decodeCopyKey, decodeCopyOrigin } from "../../core/checkpoint/copy-record.js";
import { decodeStateKey, type StateKey } from "../../core/checkpoint/state-record.js";
import type { Message } from "../../core/message.js";
import type { Reader } from "../../log/log.js";
import { LogError, missingTopic, NewLeader } from "../../log/log-error.js";
import { readOnce } from "../../log/scan.js";
import { MIN_ABSENCE_MS, type Surroundings } from "../../log/surroundings.js";
import { CopyIndex, type CopyOwner } from "./copy-index.js";

const FETCH_BYTES = 1024 * 1024;
/** It keeps track of no more state records than this. Others are swept after a restart. */
const MAX_RECORDS = 200_000;
/** Reports of a missing topic that are further apart than this may be of different brokers' starts. */
const MAX_ABSENCE_GAP_MS = 4000;

export interface SeenRecord {
  readonly key: StateKey;
  readonly offset: number;
}

/** Reads all of the state topic, and then what is added, to know which state records and copies it holds. */
export class StateFollower {
  /** By key. */
  readonly records = new Map<string, SeenRecord>();
  private readonly indexes = new Map<string, CopyIndex>();
  private reader: Reader | undefined;
  private topicId = "";
  private position = 0;
  private leaderEpoch: number | undefined;
  private running: Promise<unknown> = Promise.resolve();
  private waiting: Promise<void> | undefined;
  private absence = { sinceMs: -Infinity, lastMs: -Infinity };
  private changes = 1;
  private seenChanges = 0;
  private writing = 0;
  private copyTotal = 0;
  private isClosed = false;

  constructor(
    private readonly name: string,
    private readonly surroundings: Surroundings,
  ) {}

  /** Whether it has been read to its end since this server last wrote a copy. */
  get isCurrent(): boolean {
    return this.seenChanges === this.changes && this.writing === 0;
  }

  get copyCount(): number {
    return this.copyTotal;
  }

  /** None is empty. */
  get allCopies(): Iterable<CopyIndex> {
    return this.indexes.values();
  }

  copiesOf(owner: CopyOwner): CopyIndex | undefined {
    return this.indexes.size === 0 ? undefined : this.indexes.get(nameOf(owner));
  }

  /** For a write of copies. */
  async during<T>(write: Promise<T>): Promise<T> {
    this.writing++;
    try {
      return await write;
    } finally {
      this.writing--;
      this.changes++;
    }
  }

  /**
   * Resolves once it knows all that was written before the call. It fails with a LogError: "missing" until the topic
   * has been missing for long enough to be believed.
   */
  sync(): Promise<void> {
    if (this.waiting === undefined) {
      this.waiting = this.running.then(() => {
        this.waiting = undefined;
        return this.catchUp();
      });
      this.running = this.waiting.catch(() => undefined);
    }
    return this.waiting;
  }

  close(): void {
    this.isClosed = true;
    this.reader?.close();
  }

  private async catchUp(): Promise<void> {
    const { log } = this.surroundings;
    const id = { topic: this.name, partition: 0 };
    let { changes } = this;
    const topic = (await log.describeTopics([id.topic])).get(id.topic) ?? missingTopic(id.topic);
    if (topic instanceof LogError) {
      if (topic.kind !== "missing" || !this.isAbsenceLong()) throw topic;
      this.startOver("", 0);
      this.seenChanges = this.changes;
      return;
    }
    this.absence.lastMs = -Infinity;
    const [[start], [end]] = await Promise.all([log.findOffsets([id], "earliest"), log.findOffsets([id], "stable")]);
    if (typeof start !== "number" || typeof end !== "number") throw typeof start === "number" ? end : start;
    const startOver = (): void => {
      this.startOver(topic.id, start);
      changes++;
    };
    if (topic.id !== this.topicId || this.position < start || this.position > end) startOver();
    while (this.position < end) {
      if (this.isClosed) throw new LogError("unreachable", "the server is stopping");
      await this.readOn().catch((error: unknown) => {
        if (!(error instanceof NewLeader)) throw error;
        if (error.keptBelow < this.position) startOver();
        this.leaderEpoch = error.leaderEpoch;
      });
    }
    this.seenChanges = changes;
  }

  private async readOn(): Promise<void> {
    const { position, leaderEpoch, surroundings } = this;
    this.reader ??= surroundings.log.openReader(() => FETCH_BYTES);
    const request = { topic: this.name, partition: 0, offset: position, maxBytes: FETCH_BYTES, leaderEpoch };
    const result = await readOnce(surroundings, this.reader, request);
    this.leaderEpoch = result.leaderEpoch;
    for (const { messages, nextOffset } of result.pieces) {
      for (const message of messages) if (message.offset >= this.position) this.take(message);
      this.position = Math.max(this.position, nextOffset);
    }
    if (this.position === position) throw new LogError("unreachable", `the leader of ${this.name}-0 is catching up`);
  }

  private take(message: Message): void {
    const { value, offset: position } = message;
    const text = keyOf(message);
    const copy = decodeCopyKey(text);
    if (copy === undefined) {
      const key = value === null ? undefined : decodeStateKey(text);
      if (key === undefined) this.records.delete(text);
      else if (this.records.size < MAX_RECORDS) this.records.set(text, { key, offset: position });
      return;
    }
    const { offset, ...owner } = copy;
    const name = nameOf(owner);
    const index = this.indexes.get(name) ?? new CopyIndex(owner);
    const { size } = index;
    const origin = value === null ? undefined : decodeCopyOrigin(value);
    if (value === null) index.delete(offset);
    else if (origin === undefined) index.putUnusable(offset);
    else index.put(offset, position, origin);
    this.copyTotal += index.size - size;
    if (index.size === 0) this.indexes.delete(name);
    else if (size === 0) this.indexes.set(name, index);
  }

  private isAbsenceLong(): boolean {
    const nowMs = this.surroundings.clock.nowMs();
    const { sinceMs, lastMs } = this.absence;
    this.absence = { sinceMs: nowMs > lastMs + MAX_ABSENCE_GAP_MS ? nowMs : sinceMs, lastMs: nowMs };
    return nowMs >= this.absence.sinceMs + MIN_ABSENCE_MS;
  }

  private startOver(topicId: string, position: number): void {
    this.records.clear();
    this.indexes.clear();
    this.copyTotal = 0;
    this.topicId = topicId;
    this.position = position;
    this.leaderEpoch = undefined;
    this.changes++;
  }
}

export function keyOf({ key }: Message): string {
  return key === null ? "" : Buffer.from(key).toString();
}

function nameOf({ group, topic, partition }: CopyOwner): string {
  return `${topic} ${partition} ${group}`;
}
