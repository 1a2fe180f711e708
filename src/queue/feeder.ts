import { State } from "../core/entry.js";
import { receive, reload } from "../core/intake.js";
import { type Backoff, backoffMs } from "../core/policy.js";
import { shed } from "../core/shed.js";
import { COST_BYTES } from "../core/usage.js";
import { Appetite, MIN_FETCH_BYTES } from "./appetite.js";
import { type Account, type Budget, SHED_REST_MS } from "./budget.js";
import type { Holding } from "./holding.js";
import { asLogError, LogError, type Reader, type ReadResult } from "./log.js";
import { recoverRange } from "./out-of-range.js";
import type { Ownership } from "./ownership.js";
import { momentOf, type QueueContext } from "./queue-context.js";
import { KAFKA_BACKOFF } from "./surroundings.js";
import type { TopicWatch } from "./topic-watch.js";
import { Track } from "./track.js";

const MAX_RESPONSE_BYTES = 4 * 1024 * 1024;
const CORRUPT_BACKOFF: Backoff = { initialMs: 1000, maxMs: 30_000, multiplier: 2 };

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
    this.reader = context.log.openReader(() =>
      Math.floor(Math.min(MAX_RESPONSE_BYTES, Math.max(MIN_FETCH_BYTES, budget.shareBytes / 8))),
    );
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
    for (const { forward } of this.tracks.values()) forward.dropShelf();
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
    for (const { forward } of this.tracks.values()) forward.dropShelf();
    this.reader.close();
    this.budget.close(this);
  }

  /** Decodes the batches and starts the reads that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    this.followOwnership();
    const { budget, appetite } = this;
    let room: boolean | undefined;
    let nextMs = Infinity;
    let plenty = 0;
    const isDue = (track: Track): boolean => {
      if (track.abort === undefined && track.notBeforeMs > nowMs) nextMs = Math.min(nextMs, track.notBeforeMs);
      return track.abort === undefined && track.notBeforeMs <= nowMs;
    };
    this.starved = false;
    for (const { forward, again } of this.tracks.values()) {
      const { ledger, phase } = forward.holding;
      if (phase !== "active") continue;
      ledger.tidy();
      if (again.failures > 0 && ledger.lanes.loading.size === 0) this.succeed(again);
      if (appetite.wantsAgain(ledger) && isDue(again)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room || this.readsAgain === 0) void this.read(again, ledger.lanes.loading.peek()?.offset as number);
      }
      if (forward.hasShelf && appetite.wantsBatch(ledger)) {
        if (this.hasRoomForMore(nowMs)) this.unpack(forward, appetite, nowMs);
        else forward.dropShelf();
        room = undefined;
        this.context.wake();
      }
      if (!forward.hasShelf && isDue(forward) && appetite.wantsFetch(ledger)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room && budget.allowsMoreEntries(this)) void this.read(forward, ledger.position);
        else this.starved = true;
      }
      plenty += this.countPlenty(forward);
    }
    this.context.board.plenty = plenty;
    // Leases add to what is held even when nothing is read, so the budget is checked here too.
    if (room === undefined && this.usage.totalBytes > budget.shareBytes) room = budget.makeRoom(this, nowMs);
    return room === false ? Math.min(nextMs, nowMs + SHED_REST_MS) : nextMs;
  }

  private get appetite(): Appetite {
    return new Appetite(this.budget.shareBytes, this.tracks.size, this.hasWorkers());
  }

  /** What has not been decoded counts only where neither a key, a filter nor a fault can hold it back. */
  private countPlenty({ holding: { ledger, marks }, failures }: Track): number {
    if (ledger.checkpointFull) return 0;
    const flows = ledger.keys.ordering === "none" && ledger.board.policy.filter === undefined && failures === 0;
    return ledger.readyCount + (flows && !this.starved ? Math.max(0, (marks?.stableOffset ?? 0) - ledger.position) : 0);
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

  private async read(track: Track, offset: number): Promise<void> {
    const { holding } = track;
    const { topic, partition } = holding;
    const abort = new AbortController();
    track.abort = abort;
    if (track.again) this.readsAgain++;
    try {
      const seen = track.again || track.failures > 0 ? undefined : holding.marks;
      const result = await this.reader.read(
        { topic, partition, offset, maxBytes: this.appetite.fetchBytes, seen },
        abort.signal,
      );
      if (track.abort === abort && holding.phase === "active") {
        holding.marks = result.marks;
        if (track.again) this.takeAgain(track, offset, result);
        else this.takeIn(track, result);
      }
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

  private takeIn(track: Track, result: ReadResult): void {
    const { appetite } = this;
    const nowMs = this.context.clock.nowMs();
    if (!this.hasRoomForMore(nowMs)) {
      this.succeed(track);
      this.cancelReadsWithData();
      return;
    }
    track.shelve(result);
    this.unpack(track, appetite, nowMs);
    // One large batch, or the least that is worth a fetch, can be far more than a partition's part of the budget.
    if (result.bytes > appetite.readAheadBytes * 2) track.dropShelf();
    const served = this.tracks.get(track.holding);
    if (served !== undefined && this.tracks.delete(track.holding)) this.tracks.set(track.holding, served);
  }

  /** Decodes at least one batch from the shelf. Without room, the shelf is dropped, to be fetched again. */
  private unpack(track: Track, appetite: Appetite, nowMs: number): void {
    const { ledger } = track.holding;
    try {
      do {
        const batch = track.takeBatch();
        if (batch === undefined) break;
        receive(ledger, batch, momentOf(this.context), this.budget.fixedBytesPerBatch);
        if (ledger.position < batch.nextOffset || !this.hasRoomForMore(nowMs)) track.dropShelf();
      } while (appetite.wantsBatch(ledger));
      this.succeed(track);
    } catch (thrown) {
      track.dropShelf();
      this.fail(track, asLogError(thrown));
    }
  }

  private takeAgain(track: Track, offset: number, { batches }: ReadResult): void {
    const { budget, usage, appetite } = this;
    const { ledger, name } = track.holding;
    const nowMs = this.context.clock.nowMs();
    let room = budget.makeRoom(this, nowMs);
    let takenBytes = 0;
    let gone = 0;
    let nextOffset = offset;
    for (const batch of batches) {
      const before = usage.totalBytes;
      gone += reload(ledger, batch, nextOffset, room && budget.allowsMoreEntries(this));
      nextOffset = Math.max(nextOffset, batch.nextOffset);
      takenBytes += usage.totalBytes - before;
      room = budget.makeRoom(this, nowMs);
      if (!room || takenBytes > appetite.readAheadBytes * 2) break;
    }
    if (gone > 0)
      this.context.logger.warn({ partition: name, missed: gone }, "compaction removed messages while they waited");
    if (nextOffset === offset) throw new LogError("unreachable", `the leader of ${name} is catching up`);
    this.succeed(track);
  }

  private hasRoomForMore(nowMs: number): boolean {
    return this.budget.makeRoom(this, nowMs) && this.budget.allowsMoreEntries(this);
  }

  /** Their data would be fetched only to be thrown away. */
  private cancelReadsWithData(): void {
    for (const [{ ledger, marks }, { forward }] of this.tracks) {
      if (forward.abort !== undefined && marks !== undefined && ledger.position < marks.stableOffset)
        this.cancel(forward);
    }
  }

  private succeed(track: Track): void {
    if (track.failures === 0) return;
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
    track.dropShelf();
    if (track.abort === undefined) return;
    track.abort.abort();
    this.release(track);
  }

  private release(track: Track): void {
    track.abort = undefined;
    if (track.again) this.readsAgain--;
  }
}
