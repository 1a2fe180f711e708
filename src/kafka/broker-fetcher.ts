import type { Address } from "../core/address.js";
import { WireSlab } from "../core/records/wire-message.js";
import type { ReadRequest, ReadResult } from "../log/log.js";
import { asLogError, LogError, topicAcl } from "../log/log-error.js";
import type { Channel } from "./channel.js";
import type { Cluster } from "./cluster.js";
import { Code, check, KafkaError } from "./error-codes.js";
import { type Fetched, fetchCall } from "./fetch-call.js";
import { recordMemory, responseMemory } from "./fetch-memory.js";
import { decodeBatches, firstBatchBytes, hasWholeBatch, scanBatches } from "./records/decode-batches.js";

export interface PendingRead {
  readonly request: ReadRequest;
  readonly name: string;
  readonly leaderEpoch: number;
  readonly signal: AbortSignal;
  /** `urgent` if the broker should have an answer at once, and `slow` if it has data that it did not give at once. */
  lane: "caught-up" | "urgent" | "slow";
  /** Answers with nothing for it, although its offset is below the end. */
  emptyAnswers: number;
  /** For how long it has been first in the slow lane, and been given nothing. */
  waitedMs: number;
  /** The request's, until its first batch turns out to be larger. */
  maxBytes: number;
  resolve(result: ReadResult): void;
  reject(error: LogError): void;
}

/** How a response was used. One with a batch in it may have left no room for another partition's. */
interface Filled {
  readonly roomLeft: number;
  readonly largestBatch: number;
}

const LONG_POLL_MS = 500;
const SHORT_POLL_MS = 10;
/** A read may get far less than it allows, so this many always go together. */
const MIN_URGENT_READS = 64;
/** Other partitions' data can crowd a read out of a response, but not this often in a row. */
const MAX_CROWDED_OUT = 3;
/** Between two fetches of the slow lane that bring nothing. */
const SLOW_REST_MS = 50;

/**
 * Gathers one queue's reads from one broker into fetches, on three connections. Partitions that are
 * caught up wait in a long poll on one. A poll cannot be interrupted, so the other carries the reads
 * that have data waiting, and those that caught up after the long poll began. The third is for data that
 * the broker has to get from tiered storage, which it gives only to a fetch that waits.
 */
export class BrokerFetcher {
  /** The longest waiting first, because Kafka fills a response in order. */
  private readonly reads = new Set<PendingRead>();
  private readonly long: Channel;
  private readonly short: Channel;
  private readonly slow: Channel;
  private inLong: ReadonlySet<PendingRead> | undefined;
  private shortBusy = false;
  private slowBusy = false;
  private scheduled = false;

  constructor(
    private readonly cluster: Cluster,
    address: Address,
    private readonly maxResponseBytes: () => number,
  ) {
    this.long = cluster.openChannel(address);
    this.short = cluster.openChannel(address);
    this.slow = cluster.openChannel(address);
  }

  add(read: PendingRead): void {
    this.reads.add(read);
    this.schedule();
  }

  close(): void {
    this.reads.clear();
    this.long.close();
    this.short.close();
    this.slow.close();
  }

  private get responseBytes(): number {
    return Math.min(this.maxResponseBytes(), this.cluster.fetchLimit.bytes);
  }

  /** Waits for the queue's next turn, so that the partitions just served are in the next fetch. */
  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.send();
    });
  }

  private send(): void {
    for (const read of this.reads) if (read.signal.aborted) this.reads.delete(read);
    const waiting =
      this.inLong === undefined ? onePerPartition([...this.reads].filter(({ lane }) => lane === "caught-up")) : [];
    if (waiting.length > 0) {
      this.inLong = new Set(waiting);
      void this.fetch(this.long, waiting, LONG_POLL_MS).then(() => {
        this.inLong = undefined;
        setImmediate(() => this.schedule());
      });
    }
    const rest = this.shortBusy
      ? []
      : [...this.reads].filter((read) => read.lane !== "slow" && !this.inLong?.has(read));
    if (rest.length > 0) {
      const urgent = this.fitting(rest.filter(({ lane }) => lane === "urgent"));
      const reads = onePerPartition([...urgent, ...rest.filter(({ lane }) => lane === "caught-up")]);
      this.shortBusy = true;
      void this.fetch(this.short, reads, urgent.length > 0 ? 0 : SHORT_POLL_MS).then(() => {
        this.shortBusy = false;
        setImmediate(() => this.schedule());
      });
    }
    const slow = this.slowBusy ? [] : [...this.reads].filter(({ lane }) => lane === "slow");
    if (slow.length > 0) void this.fetchSlowly(onePerPartition(this.fitting(slow)));
  }

  /** Kafka may go to its store for only the first partition of a fetch, so only that one can run out of time. */
  private async fetchSlowly(reads: readonly PendingRead[]): Promise<void> {
    const first = reads[0] as PendingRead;
    const { emptyAnswers } = first;
    const { requestTimeoutMs } = this.cluster.settings;
    const startedAtMs = performance.now();
    this.slowBusy = true;
    await this.fetch(this.slow, reads, requestTimeoutMs);
    if (this.isWanted(first) && first.emptyAnswers > emptyAnswers) {
      await new Promise((resolve) => setTimeout(resolve, SLOW_REST_MS));
      first.waitedMs += performance.now() - startedAtMs;
      if (this.reads.delete(first)) this.reads.add(first);
      if (first.waitedMs >= requestTimeoutMs && this.isWanted(first)) this.finish(first, withheld(first));
    }
    this.slowBusy = false;
    setImmediate(() => this.schedule());
  }

  /** The first of many reads that have data waiting. Those past what a response can hold would come back empty. */
  private fitting(reads: PendingRead[]): PendingRead[] {
    let room = this.responseBytes;
    const over = reads.findIndex(({ maxBytes }, index) => {
      room -= maxBytes;
      return room < 0 && index >= MIN_URGENT_READS;
    });
    return over < 0 ? reads : reads.slice(0, over);
  }

  private async fetch(channel: Channel, reads: readonly PendingRead[], maxWaitMs: number): Promise<void> {
    const targets = reads.map(({ request: { topic, partition, offset }, leaderEpoch, maxBytes }) => ({
      topic,
      partition,
      maxBytes,
      fetchOffset: offset,
      currentLeaderEpoch: leaderEpoch,
    }));
    try {
      const maxBytes = this.responseBytes;
      const call = fetchCall(targets, maxWaitMs, maxBytes);
      const answer = await channel.send(call, maxWaitMs + this.cluster.settings.requestTimeoutMs);
      check(answer, "fetch");
      const wantedBytes = reads.reduce((sum, read) => sum + (read.lane === "caught-up" ? 0 : read.maxBytes), 0);
      if (wantedBytes > 0 && answer.partitions.size === 0)
        this.cluster.fetchLimit.refused(Math.min(maxBytes, wantedBytes));
      else if (wantedBytes > 0) this.cluster.fetchLimit.granted();
      const filled = { roomLeft: maxBytes, largestBatch: 0 };
      for (const { records } of answer.partitions.values()) {
        filled.roomLeft -= records.length;
        if (hasWholeBatch(records)) filled.largestBatch = Math.max(filled.largestBatch, firstBatchBytes(records));
      }
      for (const read of reads) this.answer(read, answer.partitions.get(read.name), filled);
      responseMemory.giveBack(answer.payload);
    } catch (error) {
      for (const read of reads) if (this.isWanted(read)) this.finish(read, asLogError(error));
    }
  }

  private answer(read: PendingRead, fetched: Fetched | undefined, filled: Filled): void {
    if (!this.isWanted(read)) return;
    const { topic, offset, seen } = read.request;
    // A broker that enforces a quota answers with no partitions, perhaps because too much has arrived.
    if (fetched === undefined) {
      if (read.lane === "caught-up") read.lane = "urgent";
      return;
    }
    const { errorCode, marks, records } = fetched;
    const moved = seen?.endOffset !== marks.endOffset || seen.stableOffset !== marks.stableOffset;
    const leaderEpoch = read.leaderEpoch < 0 ? undefined : read.leaderEpoch;
    if (errorCode !== Code.NONE)
      this.finish(read, new KafkaError(fetched, `read topic "${topic}"`, topicAcl(topic, "Read")));
    else if (hasWholeBatch(records)) this.finish(read, { marks, leaderEpoch, ...toPieces(fetched, read) });
    else if (offset < marks.stableOffset) {
      const isCrowdedOut = ++read.emptyAnswers < MAX_CROWDED_OUT && filled.largestBatch > 0;
      read.lane = isCrowdedOut ? "urgent" : "slow";
      // Kafka lifts a partition's limit only for a response's first batch, so each fetch would serve one partition.
      if (filled.largestBatch > 0 && read.maxBytes < filled.roomLeft)
        read.maxBytes = Math.min(filled.roomLeft, Math.max(read.maxBytes * 2, (filled.largestBatch * 5) >> 2));
    } else if (moved) this.finish(read, { marks, leaderEpoch, pieces: [], bytes: 0 });
    else read.lane = "caught-up";
  }

  private isWanted(read: PendingRead): boolean {
    return this.reads.has(read) && !read.signal.aborted;
  }

  private finish(read: PendingRead, outcome: ReadResult | LogError): void {
    this.reads.delete(read);
    if (outcome instanceof LogError) read.reject(outcome);
    else read.resolve(outcome);
  }
}

function withheld({ name, request }: PendingRead): LogError {
  return new LogError(
    "unreachable",
    `Kafka has more of ${name}, but gives nothing at offset ${request.offset}, as when tiered storage is down, or slower than kafka.requestTimeout or the broker's remote.fetch.max.wait.ms`,
  );
}

/** Kafka takes each partition once in a fetch. */
function onePerPartition(reads: readonly PendingRead[]): PendingRead[] {
  const first = new Map<string, PendingRead>();
  for (const read of reads) if (!first.has(read.name)) first.set(read.name, read);
  return [...first.values()];
}

/** The records are copied, so that they keep no other partition's alive, and the answer's memory can be used again. */
function toPieces({ records, aborted }: Fetched, { name, request }: PendingRead): Omit<ReadResult, "marks"> {
  const own =
    records.length < Buffer.poolSize ? Buffer.allocUnsafeSlow(records.length) : recordMemory.take(records.length);
  own.set(records);
  const slab = new WireSlab(own, () => recordMemory.giveBack(own));
  return {
    pieces: decodeBatches(own, aborted, name, request.offset),
    withStretches: scanBatches(slab, aborted, name, request.offset),
    bytes: slab.memory.byteLength,
    release: () => slab.release(),
  };
}
