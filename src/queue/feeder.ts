import { State } from "../core/entry.js";
import { receive, reload } from "../core/intake.js";
import type { Ledger } from "../core/ledger.js";
import { type Backoff, backoffMs } from "../core/policy.js";
import { shed } from "../core/shed.js";
import { COST_BYTES } from "../core/usage.js";
import { type Account, type Budget, SHED_REST_MS } from "./budget.js";
import type { Holding } from "./holding.js";
import { asLogError, LogError, type Reader, type ReadResult } from "./log.js";
import { recoverRange } from "./out-of-range.js";
import type { Ownership } from "./ownership.js";
import { momentOf, type QueueContext } from "./queue-context.js";
import { KAFKA_BACKOFF } from "./surroundings.js";
import type { TopicWatch } from "./topic-watch.js";

const KIB = 1024;
const MIN_FETCH_BYTES = 16 * KIB;
const MAX_FETCH_BYTES = 1024 * KIB;
const MAX_RESPONSE_BYTES = 4096 * KIB;
/** More than this for one partition only gives the garbage collector more to carry. */
const MAX_READ_AHEAD_BYTES = 1024 * KIB;
/** With fewer keys than this free to go, a partition is read on in search of others. */
const FEW_READY = 8;
const CORRUPT_BACKOFF: Backoff = { initialMs: 1000, maxMs: 30_000, multiplier: 2 };

/** One kind of read on one partition: forward, or again for dropped payloads. */
class Track {
  /** Set while a read is out. */
  abort: AbortController | undefined;
  failures = 0;
  notBeforeMs = -Infinity;
  fetchBytes = 4 * MIN_FETCH_BYTES;

  constructor(
    readonly holding: Holding,
    readonly again: boolean,
  ) {}

  get problemSource(): string {
    return this.again ? `${this.holding.name} again` : this.holding.name;
  }
}

/**
 * Reads each partition a little ahead of the workers, and no further than the budget allows.
 * The budget is for what waits (behind a key, for a retry, under a lease), not for read-ahead.
 */
export class Feeder implements Account {
  /** The least recently served first. */
  private readonly tracks = new Map<Holding, { readonly forward: Track; readonly again: Track }>();
  private readonly reader: Reader;
  private readsAgain = 0;
  /** Whether the budget kept a partition from being read in the last poll. */
  starved = false;

  constructor(
    private readonly context: QueueContext,
    private readonly budget: Budget,
    private readonly ownership: Ownership,
    private readonly watch: TopicWatch,
    private readonly hasWorkers: () => boolean,
  ) {
    this.reader = context.log.openReader(() => clamp(budget.shareBytes / 8, MIN_FETCH_BYTES, MAX_RESPONSE_BYTES));
    budget.open(this);
  }

  get usage(): Account["usage"] {
    return this.context.board.usage;
  }

  readyBytes(): number {
    let bytes = 0;
    for (const { ledger } of this.tracks.keys()) {
      const { lanes } = ledger;
      if (!ledger.checkpointFull) bytes += lanes.bytes(State.Fresh) - lanes.fresh.size * COST_BYTES.entry;
    }
    return bytes;
  }

  shed(includeReady: boolean): void {
    shed(
      [...this.tracks.keys()].map(({ ledger }) => ledger),
      this.usage,
      includeReady,
    );
  }

  wake(): void {
    this.context.wake();
  }

  close(): void {
    this.reader.close();
    this.budget.close(this);
  }

  /** Starts the reads that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    this.followOwnership();
    const { budget, readAheadBytes } = this;
    let room: boolean | undefined;
    let nextMs = Infinity;
    const isDue = (track: Track): boolean => {
      if (track.abort === undefined && track.notBeforeMs > nowMs) nextMs = Math.min(nextMs, track.notBeforeMs);
      return track.abort === undefined && track.notBeforeMs <= nowMs;
    };
    this.starved = false;
    for (const [{ ledger, phase }, { forward, again }] of this.tracks) {
      if (phase !== "active") continue;
      ledger.tidy();
      if (again.failures > 0 && ledger.lanes.loading.size === 0) this.succeed(again);
      if (this.wantsAgain(ledger, readAheadBytes) && isDue(again)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room || this.readsAgain === 0) void this.read(again, ledger.lanes.loading.peek()?.offset as number);
      }
      if (this.wantsMore(ledger, readAheadBytes) && isDue(forward)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room && budget.allowsMoreEntries(this)) void this.read(forward, ledger.position);
        else this.starved = true;
      }
    }
    // Leases add to what is held even when nothing is read, so the budget is checked here too.
    if (room === undefined && this.usage.totalBytes > budget.shareBytes) room = budget.makeRoom(this, nowMs);
    return room === false ? Math.min(nextMs, nowMs + SHED_REST_MS) : nextMs;
  }

  private get readAheadBytes(): number {
    return Math.min(MAX_READ_AHEAD_BYTES, this.budget.shareBytes / 4 / Math.max(1, this.tracks.size));
  }

  private followOwnership(): void {
    const { holdings } = this.ownership;
    for (const [holding, { forward, again }] of this.tracks) {
      if (holding.phase !== "gone" && holding.phase !== "leaving") continue;
      this.cancel(forward);
      this.cancel(again);
      this.tracks.delete(holding);
    }
    if (this.tracks.size === holdings.size) return;
    for (const holding of holdings.values()) {
      if (holding.phase !== "active" || this.tracks.has(holding)) continue;
      this.tracks.set(holding, { forward: new Track(holding, false), again: new Track(holding, true) });
    }
  }

  private wantsAgain({ lanes }: Ledger, readAheadBytes: number): boolean {
    return lanes.loading.size > 0 && lanes.bytes(State.Resumed) + lanes.bytes(State.Doomed) < readAheadBytes;
  }

  private wantsMore(ledger: Ledger, readAheadBytes: number): boolean {
    const { lanes, readyCount } = ledger;
    const loadedBytes =
      lanes.bytes(State.Fresh) + lanes.bytes(State.Resumed) + lanes.bytes(State.Parked) + lanes.bytes(State.Doomed);
    if (Math.max(loadedBytes, (readyCount + ledger.keys.parked) * COST_BYTES.entry) < readAheadBytes) return true;
    const searching = ledger.keys.ordering === "key" && this.hasWorkers();
    const readyBytes = loadedBytes - lanes.bytes(State.Parked);
    return searching && readyCount < FEW_READY && readyBytes < readAheadBytes && !ledger.checkpointFull;
  }

  private async read(track: Track, offset: number): Promise<void> {
    const { holding } = track;
    const { topic, partition } = holding;
    const abort = new AbortController();
    track.abort = abort;
    if (track.again) this.readsAgain++;
    try {
      const seen = track.again || track.failures > 0 ? undefined : holding.marks;
      const result = await this.reader.read(
        { topic, partition, offset, maxBytes: track.fetchBytes, seen },
        abort.signal,
      );
      if (track.abort === abort && holding.phase === "active") this.takeIn(track, offset, result);
    } catch (thrown) {
      let error: LogError | undefined = asLogError(thrown);
      if (error.kind === "out-of-range") {
        error = await recoverRange(this.context, this.ownership, holding, offset).then(() => undefined, asLogError);
      }
      if (track.abort === abort && holding.phase === "active") this.fail(track, error);
    }
    if (track.abort === abort) this.release(track);
    this.context.wake();
  }

  private takeIn(track: Track, offset: number, { marks, batches }: ReadResult): void {
    const { budget, readAheadBytes, usage } = this;
    const { holding } = track;
    const { ledger } = holding;
    const nowMs = this.context.clock.nowMs();
    const hasRoom = (): boolean => budget.makeRoom(this, nowMs) && (track.again || budget.allowsMoreEntries(this));
    holding.marks = marks;
    let room = hasRoom();
    if (!room && !track.again) {
      this.succeed(track);
      this.cancelReadsWithData();
      return;
    }
    let takenBytes = 0;
    let gone = 0;
    let nextOffset = offset;
    for (const batch of batches) {
      const before = usage.totalBytes;
      if (track.again) gone += reload(ledger, batch, nextOffset, room && budget.allowsMoreEntries(this));
      else receive(ledger, batch, momentOf(this.context), budget.fixedBytesPerBatch);
      nextOffset = Math.max(nextOffset, batch.nextOffset);
      takenBytes += usage.totalBytes - before;
      room = hasRoom();
      if (!room || takenBytes > readAheadBytes * 2 || (!track.again && ledger.position < batch.nextOffset)) break;
    }
    if (gone > 0)
      this.context.logger.warn(
        { partition: holding.name, missed: gone },
        "compaction removed messages while they waited",
      );
    if (track.again && nextOffset === offset)
      throw new LogError("unreachable", `the leader of ${holding.name} is catching up`);
    // Compression and bookkeeping hide how much a fetch will take up, so its size is learned.
    const scale =
      takenBytes > readAheadBytes ? 0.75 : takenBytes < readAheadBytes / 2 && nextOffset < marks.stableOffset ? 2 : 1;
    track.fetchBytes = clamp(track.fetchBytes * scale, MIN_FETCH_BYTES, MAX_FETCH_BYTES);
    this.succeed(track);
    const served = this.tracks.get(holding);
    if (served !== undefined && this.tracks.delete(holding)) this.tracks.set(holding, served);
  }

  /** Their data would be fetched only to be thrown away. */
  private cancelReadsWithData(): void {
    for (const [{ ledger, marks }, { forward }] of this.tracks) {
      if (marks !== undefined && ledger.position < marks.stableOffset) this.cancel(forward);
    }
  }

  private succeed(track: Track): void {
    track.failures = 0;
    track.notBeforeMs = -Infinity;
    this.context.problems.set(track.problemSource, undefined);
  }

  private fail(track: Track, error: LogError | undefined): void {
    const { problems, clock, random } = this.context;
    track.failures++;
    track.notBeforeMs =
      clock.nowMs() + backoffMs(error?.kind === "corrupt" ? CORRUPT_BACKOFF : KAFKA_BACKOFF, track.failures, random);
    // One miss is how a change of leader looks, and the next try mends it.
    if (track.failures > 1 || error?.kind !== "unreachable") problems.set(track.problemSource, error);
    if (error?.kind === "missing") this.watch.hurry();
  }

  private cancel(track: Track): void {
    if (track.abort === undefined) return;
    track.abort.abort();
    this.release(track);
  }

  private release(track: Track): void {
    track.abort = undefined;
    if (track.again) this.readsAgain--;
  }
}

function clamp(value: number, low: number, high: number): number {
  return Math.floor(Math.min(high, Math.max(low, value)));
}
