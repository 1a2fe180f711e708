import type { Config } from "../../config/schema.js";
import { formatDuration } from "../../config/units.js";
import type { Message } from "../../core/message.js";
import { type PartitionId, type Place, partitionName } from "../../core/partition-id.js";
import { sleep, systemClock, within } from "../../log/clock.js";
import type { Log, Reader, ReadResult } from "../../log/log.js";
import { asLogError, LogError, needingRead } from "../../log/log-error.js";
import type { QueueSettings } from "../../queue/index.js";
import { CommandError } from "../terminal.js";
import { queuePartitions } from "./queue-partitions.js";
import type { Trial, Trials } from "./trial.js";

const FETCH_BYTES = 1024 * 1024;
const PARTITIONS_AT_ONCE = 8;
/** Enough for a read to find a leader that has just moved. */
const READ_TRIES = 4;
const RETRY_MS = 250;
/** Each look further back covers this many times the offsets of the one before. */
const WIDENING = 4;

export interface Wanted {
  readonly config: Config;
  readonly queue: QueueSettings;
  readonly limit: number;
  readonly timeoutMs: number;
}

type Judge = (message: Message, place: Place) => Trial;

/** The offsets of a partition that a queue could read, and how many of its messages are wanted. */
interface Share extends PartitionId {
  readonly startOffset: number;
  /** It moves back to the oldest message that has been judged. */
  endOffset: number;
  count: number;
  /** Newest first. */
  readonly trials: Trial[];
}

/** Judges the newest messages of each of a queue's partitions. It throws if it could judge none. */
export async function readRecent(log: Log, wanted: Wanted, judge: Judge): Promise<Trials> {
  const reading = new RecentReading(log, judge);
  const finished = await within(systemClock, wanted.timeoutMs, reading.run(wanted)).finally(() => reading.stop());
  const { trials, problems } = reading;
  if (finished === undefined)
    problems.unshift(`reading from Kafka did not finish within ${formatDuration(wanted.timeoutMs)}: see --timeout`);
  if (trials.length > 0) return { trials, problems };
  const { source, name } = wanted.queue;
  const what =
    source.kind === "topics" && source.topics.length === 1 ? `topic "${source.topics[0]}"` : `queue "${name}"`;
  throw new CommandError(problems[0] ?? `${what} has no messages to try the filter on. --file takes sample values`);
}

/** What it has found can be taken at any time, so that a test that runs out of time still says something. */
class RecentReading {
  private readonly reader: Reader;
  private readonly abort = new AbortController();
  private readonly shares: Share[] = [];
  private readonly faults = new Set<string>();

  constructor(
    private readonly log: Log,
    private readonly judge: Judge,
  ) {
    this.reader = log.openReader(() => FETCH_BYTES * PARTITIONS_AT_ONCE);
  }

  get trials(): Trial[] {
    return this.shares.flatMap(({ trials }) => trials);
  }

  get problems(): string[] {
    return [...this.faults];
  }

  async run({ config, queue, limit }: Wanted): Promise<true> {
    await this.findShares(await queuePartitions(this.log, config, queue));
    // Offsets promise more messages than there are, so what a partition falls short by is divided again. Each round
    // reaches the limit or uses up a partition.
    let open = this.shares;
    while (open.length > 0 && this.trials.length < limit) {
      divide(limit - this.trials.length, open);
      await this.readShares(open);
      open = open.filter(
        ({ trials, count, startOffset, endOffset }) => trials.length === count && endOffset > startOffset,
      );
    }
    return true;
  }

  stop(): void {
    this.abort.abort("not wanted");
    this.reader.close();
  }

  private async readShares(shares: readonly Share[]): Promise<void> {
    const waiting = shares.values();
    const work = async (): Promise<void> => {
      for (const share of waiting)
        await this.readShare(share).catch((error) => {
          // It is not known how far back it got, so another round would judge some messages again.
          share.endOffset = share.startOffset;
          this.note(asLogError(error), share);
        });
    };
    await Promise.all(Array.from({ length: PARTITIONS_AT_ONCE }, work));
  }

  private async findShares(partitions: readonly PartitionId[]): Promise<void> {
    const starts = await this.log.findOffsets(partitions, "earliest");
    const ends = await this.log.findOffsets(partitions, "stable");
    partitions.forEach((id, index) => {
      const [startOffset = 0, endOffset = 0] = [starts[index], ends[index]];
      if (startOffset instanceof LogError) this.note(startOffset, id);
      else if (endOffset instanceof LogError) this.note(endOffset, id);
      else if (endOffset > startOffset) this.shares.push({ ...id, startOffset, endOffset, count: 0, trials: [] });
    });
  }

  private note(error: LogError, id: PartitionId): void {
    const { message } = needingRead(error, id.topic);
    this.faults.add(error.kind === "denied" ? message : `${partitionName(id)} could not be read: ${message}`);
  }

  /** Transactions and compaction leave offsets with no message, so it goes further back until it has enough. */
  private async readShare(share: Share): Promise<void> {
    let end = share.endOffset;
    for (
      let width = share.count - share.trials.length;
      share.trials.length < share.count && end > share.startOffset;
      width *= WIDENING
    ) {
      const start = Math.max(share.startOffset, end - width);
      await this.readBetween(share, start, end);
      end = start;
    }
    const oldest = share.trials.at(-1)?.where;
    if (oldest !== undefined && "offset" in oldest) share.endOffset = oldest.offset;
  }

  private async readBetween(share: Share, start: number, end: number): Promise<void> {
    const { topic, partition, trials } = share;
    const newer = trials.length;
    for (let offset = start; offset < end; ) {
      const { pieces, release } = await this.read({ topic, partition, offset });
      const from = offset;
      const found: Trial[] = [];
      for (const { messages, nextOffset } of pieces) {
        for (const message of messages)
          if (message.offset >= from && message.offset < end)
            found.push(this.judge(message, { topic, partition, offset: message.offset }));
        offset = Math.max(offset, nextOffset);
        if (offset >= end) break;
      }
      release?.();
      for (const trial of found.reverse().concat(trials.splice(newer)))
        if (trials.length < share.count) trials.push(trial);
      if (offset === from) throw new LogError("unreachable", `Kafka gave nothing at offset ${offset}`);
    }
  }

  private async read(place: Place): Promise<ReadResult> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.reader.read({ ...place, maxBytes: FETCH_BYTES }, this.abort.signal);
      } catch (error) {
        if (asLogError(error).kind !== "unreachable" || tries === READ_TRIES) throw error;
        await sleep(systemClock, RETRY_MS);
      }
    }
  }
}

/** Adds equally to the counts. What a short partition cannot use goes to the longer ones. */
function divide(limit: number, shares: readonly Share[]): void {
  const length = ({ startOffset, endOffset }: Share): number => endOffset - startOffset;
  let left = limit;
  shares
    .toSorted((a, b) => length(a) - length(b))
    .forEach((share, index) => {
      const more = Math.min(length(share), Math.floor(left / (shares.length - index)));
      share.count += more;
      left -= more;
    });
}
