import { checksumOf, type RecordRef } from "../../core/checkpoint/state-record.js";
import { backoffMs } from "../../core/policy.js";
import { sleep } from "../../log/clock.js";
import type { Appended, Draft, Reader, ReadResult, WriteLine } from "../../log/log.js";
import { asLogError, LogError, needing, topicAcl } from "../../log/log-error.js";
import { createOwnTopic } from "../../log/own-topic.js";
import { readOnce } from "../../log/scan.js";
import type { Surroundings } from "../../log/surroundings.js";
import { compressionFor } from "../dead-letters/dead-letter.js";
import { keyOf, StateFollower } from "./state-follower.js";

const FETCH_BYTES = 1024 * 1024;
/** For one record. Kafka gives its whole batch, however large. */
const PEEK_BYTES = 1024;
const TOMBSTONES_AT_ONCE = 1000;
/** Keys beyond this are left to the sweeper. */
const MAX_UNREMOVED = 20_000;
const REMOVAL_BACKOFF = { initialMs: 500, maxMs: 30_000, multiplier: 2 };

type Written = readonly [key: string, value: Uint8Array | null];

export interface StoredRecord {
  readonly key: string;
  readonly value: Uint8Array;
}

/**
 * The topic that takes what checkpoints have no room for, and copies of waiting messages, as all queues of a server
 * use it. It has one partition. All calls fail with a LogError.
 */
export class StateTopic {
  readonly follower: StateFollower;
  private reader: Reader | undefined;
  /** A reader has one read out for a partition, so reads take turns. */
  private reading: Promise<unknown> = Promise.resolve();
  private creating: Promise<void> | undefined;
  private readonly unremoved = new Set<string>();
  private isRemoving = false;
  private isReadable = false;
  private isClosed = false;

  constructor(
    readonly name: string,
    private readonly surroundings: Surroundings,
    /** The topics whose durability it should have. */
    private readonly findSources: () => Promise<string[]>,
  ) {
    this.follower = new StateFollower(name, surroundings);
  }

  /** Makes the topic if need be. Resolves to the record's offset. */
  async write(key: string, value: Uint8Array): Promise<number> {
    try {
      const [offset = 0] = await this.creatingIfMissing(() => this.append([[key, value]]));
      // State that no one may read would stop its partition at the next move.
      if (!this.isReadable)
        await this.find({ offset, checksum: checksumOf(value) }).catch((thrown: unknown) => {
          this.remove([key]);
          throw thrown;
        });
      this.isReadable = true;
      return offset;
    } catch (thrown) {
      const error = asLogError(thrown);
      if (error.kind === "denied") this.isReadable = false;
      throw this.needingAll(error);
    }
  }

  /** Makes the topic if need be. It gives an error for each copy that Kafka has not taken, and `follower` knows the others. */
  async writeCopies(records: readonly Written[]): Promise<(LogError | undefined)[]> {
    const { follower } = this;
    const send = (): Promise<Appended[]> => this.send(records, "copies");
    const results = await follower.during(this.creatingIfMissing(send)).catch((thrown: unknown) => {
      throw this.needingAll(asLogError(thrown));
    });
    const unread = await follower.sync().then(() => undefined, asLogError);
    const doubt = unread && new LogError(unread.kind, this.needingAll(unread).message, { inDoubt: true });
    return results.map(({ offset }) => (offset instanceof LogError ? this.needingAll(offset) : doubt));
  }

  /** Writes their tombstones once, since a copy may be made again under the same key. */
  async removeCopies(keys: readonly string[]): Promise<void> {
    for (let from = 0; from < keys.length; from += TOMBSTONES_AT_ONCE)
      await this.append(keys.slice(from, from + TOMBSTONES_AT_ONCE).map((key) => [key, null]));
    await this.follower.sync();
  }

  /** Whatever lies at an offset and after it. */
  fetch(offset: number, maxBytes: number): Promise<ReadResult> {
    this.reader ??= this.surroundings.log.openReader(() => FETCH_BYTES);
    const request = { topic: this.name, partition: 0, offset, maxBytes };
    const reading = this.reading.then(() => readOnce(this.surroundings, this.reader as Reader, request));
    this.reading = reading.then(
      () => undefined,
      () => undefined,
    );
    return reading;
  }

  /** One record. It fails as `read` does. */
  async find(ref: RecordRef): Promise<StoredRecord> {
    return (await this.readFrom([ref], PEEK_BYTES))[0] as StoredRecord;
  }

  /**
   * The first of these records, and as many of the next as one fetch brings. It fails as "corrupt" if one of those is
   * gone or damaged, and as "missing" if the topic is.
   */
  read(refs: readonly RecordRef[]): Promise<StoredRecord[]> {
    return this.readFrom(refs, refs.length > 1 ? FETCH_BYTES : PEEK_BYTES);
  }

  /** Writes tombstones, and goes on trying until Kafka takes them. No commit may name their records any more. */
  remove(keys: Iterable<string>): void {
    for (const key of keys) if (this.unremoved.size < MAX_UNREMOVED) this.unremoved.add(key);
    if (!this.isRemoving && this.unremoved.size > 0) void this.removeAll();
  }

  close(): void {
    this.isClosed = true;
    this.reader?.close();
    this.follower.close();
  }

  private needingAll(error: LogError): LogError {
    return needing(error, `make and use topic "${this.name}"`, topicAcl(this.name, "Create, Write and Read"));
  }

  private creatingIfMissing<T>(send: () => Promise<T>): Promise<T> {
    return send().catch(async (thrown: unknown) => {
      if (asLogError(thrown).kind !== "missing") throw thrown;
      await this.create();
      return send();
    });
  }

  private async readFrom(refs: readonly RecordRef[], maxBytes: number): Promise<StoredRecord[]> {
    const { offset: from } = refs[0] as RecordRef;
    const lost = (offset: number, how: string): LogError =>
      new LogError("corrupt", `the record at offset ${offset} of topic "${this.name}" ${how}`);
    const { pieces } = await this.fetch(from, maxBytes).catch(async (thrown: unknown) => {
      throw asLogError(thrown).kind === "out-of-range" && (await this.isOutside(from)) ? lost(from, "is gone") : thrown;
    });
    const found: StoredRecord[] = [];
    for (const { messages, nextOffset } of pieces) {
      for (let ref = refs[found.length]; ref !== undefined && ref.offset < nextOffset; ref = refs[found.length]) {
        const { offset, checksum } = ref;
        const message = messages.find((each) => each.offset === offset);
        if (message === undefined) throw lost(offset, "is gone");
        const { value } = message;
        if (value === null || checksumOf(value) !== checksum) throw lost(offset, "is not the one that was written");
        found.push({ key: keyOf(message), value });
      }
      if (found.length === refs.length) break;
    }
    if (found.length > 0) return found;
    if (await this.isOutside(from)) throw lost(from, "is gone");
    throw new LogError("unreachable", `the leader of ${this.name}-0 is catching up`);
  }

  private async isOutside(offset: number): Promise<boolean> {
    const find = async (query: "earliest" | "latest"): Promise<number> => {
      const [found] = await this.surroundings.log.findOffsets([{ topic: this.name, partition: 0 }], query);
      if (typeof found !== "number") throw found;
      return found;
    };
    return offset < (await find("earliest")) || offset >= (await find("latest"));
  }

  private send(records: readonly Written[], line: WriteLine): Promise<Appended[]> {
    const { log, clock } = this.surroundings;
    const timestampMs = Math.round(clock.wallMs());
    const drafts = records.map(
      ([key, value]): Draft => ({ key: Buffer.from(key), value, headers: [], partition: 0, timestampMs }),
    );
    const compression = line === "copies" ? compressionFor(drafts) : "none";
    return log.append(this.name, drafts, { line, atomic: false, compression });
  }

  private async append(records: readonly Written[]): Promise<number[]> {
    return (await this.send(records, "state")).map(({ offset }) => {
      if (offset instanceof LogError) throw offset;
      return offset;
    });
  }

  private create(): Promise<void> {
    const { name, surroundings } = this;
    const create = async (): Promise<void> => {
      await createOwnTopic(surroundings, {
        name,
        holds: "churn",
        partitionCount: 1,
        sources: await this.findSources(),
      });
      surroundings.logger.info({ topic: name }, "created the state topic");
    };
    this.creating ??= create().finally(() => {
      this.creating = undefined;
    });
    return this.creating;
  }

  private async removeAll(): Promise<void> {
    const { clock, random } = this.surroundings;
    this.isRemoving = true;
    for (let failures = 0; this.unremoved.size > 0 && !this.isClosed; ) {
      const keys = [...this.unremoved].slice(0, TOMBSTONES_AT_ONCE);
      const error = await this.append(keys.map((key) => [key, null])).then(() => undefined, asLogError);
      const isDone = error === undefined || error.kind === "missing";
      failures = isDone ? 0 : failures + 1;
      if (isDone) for (const key of keys) this.unremoved.delete(key);
      else await sleep(clock, backoffMs(REMOVAL_BACKOFF, failures, random));
    }
    this.isRemoving = false;
  }
}
