import { shed } from "../../core/memory/shed.js";
import { COST_BYTES } from "../../core/memory/usage.js";
import { State } from "../../core/partition/entry.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Reader, ReadResult } from "../../log/log.js";
import { asLogError, type LogError, NewLeader } from "../../log/log-error.js";
import type { Holding } from "../ownership/owned-partition.js";
import type { Ownership } from "../ownership/ownership.js";
import type { TopicWatch } from "../ownership/topic-watch.js";
import type { QueueContext } from "../queue-context.js";
import { Appetite, MIN_FETCH_BYTES } from "./appetite.js";
import { type Account, type Budget, SHED_REST_MS } from "./budget.js";
import { recoverRange } from "./out-of-range.js";
import { Track } from "./track.js";
import { followNewLeader } from "./truncation.js";
import { Unpacker } from "./unpacker.js";

const MAX_RESPONSE_BYTES = 4 * 1024 * 1024;
/** With more partitions than this, a poll looks only at those that have stirred, and at all of them now and then. */
const FEW_PARTITIONS = 32;
const SWEEP_MS_EACH = 0.1;

interface Tracks {
  readonly forward: Track;
  readonly again: Track;
}

/**
 * Reads each partition a little ahead of the workers, and no further than the budget allows.
 * The budget is for what waits (behind a key, for a retry, under a lease), not for read-ahead.
 */
export class Feeder implements Account {
  /** The least recently served first. */
  private readonly tracks = new Map<Ledger, Tracks>();
  /** Partitions that have run low, or whose read has ended, since the last poll. */
  private readonly stirred = new Set<Tracks>();
  private sweepAtMs = -Infinity;
  private readonly unpacker: Unpacker;
  private readonly reader: Reader;
  private readsAgain = 0;
  /** Whether the budget kept a partition from being read since all were last looked at. */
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
    this.unpacker = new Unpacker(context, budget, this);
    budget.open(this);
  }

  get usage(): Account["usage"] {
    return this.context.board.usage;
  }

  readyBytes(): number {
    let bytes = 0;
    for (const [ledger, { forward }] of this.tracks) {
      const { lanes } = ledger;
      if (ledger.leasableCount > 0)
        bytes += forward.shelfBytes + lanes.bytes(State.Fresh) - lanes.fresh.size * COST_BYTES.entry;
    }
    return bytes;
  }

  shed(includeReady: boolean): void {
    for (const [ledger, { forward }] of this.tracks)
      if (includeReady || ledger.leasableCount === 0) forward.dropShelf();
    shed(this.tracks.keys(), this.usage, includeReady);
  }

  /** Decodes messages that are about to be leased, so that they spend no time in the heap before. */
  topUp(ledger: Ledger, count: number, nowMs: number): void {
    const tracks = this.tracks.get(ledger);
    if (tracks?.forward.holding.phase !== "active") return;
    this.stirred.add(tracks);
    if (tracks.forward.hasShelf) this.unpacker.unpack(tracks.forward, this.appetite, nowMs, count);
  }

  wake(): void {
    this.context.wake();
  }

  close(): void {
    for (const { forward } of this.tracks.values()) forward.dropShelf();
    this.reader.close();
    this.budget.close(this);
  }

  /** Decodes the pieces and starts the reads that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    const sweeps = this.tracks.size <= FEW_PARTITIONS || nowMs >= this.sweepAtMs;
    if (sweeps) {
      this.followOwnership();
      this.sweepAtMs = nowMs + this.tracks.size * SWEEP_MS_EACH;
      this.starved = false;
    }
    const { budget, appetite } = this;
    let room: boolean | undefined;
    let nextMs = sweeps ? Infinity : this.sweepAtMs;
    let plenty = 0;
    const isDue = (track: Track): boolean => {
      if (track.abort === undefined && track.notBeforeMs > nowMs) nextMs = Math.min(nextMs, track.notBeforeMs);
      return track.abort === undefined && track.notBeforeMs <= nowMs;
    };
    for (const { forward, again } of sweeps ? this.tracks.values() : this.stirred) {
      const { ledger, phase, isSuspect } = forward.holding;
      if (phase !== "active" || isSuspect) continue;
      ledger.tidy();
      if (again.failures > 0 && ledger.lanes.loading.size === 0) again.succeed();
      if (appetite.wantsAgain(ledger) && isDue(again)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room || this.readsAgain === 0) void this.read(again, ledger.lanes.loading.peek()?.offset as number);
      }
      const unpacked = this.unpacker.unpack(forward, appetite, nowMs);
      if (unpacked === "starved") this.starved = true;
      else if (unpacked === "some") {
        room = undefined;
        this.context.wake();
      }
      if (!forward.hasShelf && isDue(forward) && appetite.wantsFetch(ledger)) {
        room ??= budget.makeRoom(this, nowMs);
        if (room && budget.allowsMoreEntries(this)) void this.read(forward, ledger.position);
        else this.starved = true;
      }
      if (sweeps) plenty += this.countPlenty(forward);
    }
    this.stirred.clear();
    if (sweeps) this.context.board.plenty = plenty;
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
    const { context } = this;
    const { holdings } = this.ownership;
    for (const { forward, again } of this.tracks.values()) {
      const { phase, ledger } = forward.holding;
      if (phase !== "gone" && phase !== "leaving") continue;
      forward.dropShelf();
      this.cancel(forward);
      this.cancel(again);
      this.tracks.delete(ledger);
    }
    if (this.tracks.size === holdings.size) return;
    for (const holding of holdings.values()) {
      if (holding.phase !== "active" || this.tracks.has(holding.ledger)) continue;
      this.tracks.set(holding.ledger, {
        forward: new Track(context, holding, false),
        again: new Track(context, holding, true),
      });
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
        { topic, partition, offset, maxBytes: this.appetite.fetchBytes, seen, leaderEpoch: holding.leaderEpoch },
        abort.signal,
      );
      if (track.abort === abort && holding.phase === "active") {
        holding.marks = result.marks;
        this.noteLeaderEpoch(holding, result);
        if (track.again) this.unpacker.restore(track, this.appetite, offset, result);
        else this.takeIn(track, result);
      }
    } catch (thrown) {
      let error: LogError | undefined = asLogError(thrown);
      if (error instanceof NewLeader) {
        if (track.abort === abort && holding.phase === "active") this.changeLeader(track, error);
      } else if (error.kind === "out-of-range") {
        error = await recoverRange(this.context, this.ownership, holding, offset).then(() => undefined, asLogError);
      }
      if (track.abort === abort && holding.phase === "active") track.fail(error);
      if (error?.kind === "missing") {
        this.watch.hurry();
        this.ownership.suspects.add(holding);
      }
    }
    if (track.abort === abort) this.release(track);
    const tracks = this.tracks.get(holding.ledger);
    if (tracks !== undefined) this.stirred.add(tracks);
    this.context.wake();
  }

  private noteLeaderEpoch(holding: Holding, { leaderEpoch }: ReadResult): void {
    if (holding.leaderEpoch !== undefined || leaderEpoch === undefined) return;
    holding.leaderEpoch = leaderEpoch;
    this.context.board.changed.add(holding.ledger);
  }

  /** What was fetched from the old leader and is not in the ledger yet may be gone from the log, so it is read again. */
  private changeLeader(track: Track, news: NewLeader): void {
    const { holding } = track;
    const { forward = track, again = track } = this.tracks.get(holding.ledger) ?? {};
    forward.dropShelf();
    this.cancel(forward);
    this.cancel(again);
    holding.marks = undefined;
    const error = followNewLeader(this.context, this.ownership, holding, news);
    if (error === undefined) track.succeed();
    else track.fail(error);
  }

  private takeIn(track: Track, result: ReadResult): void {
    const { budget } = this;
    const nowMs = this.context.clock.nowMs();
    if (!budget.makeRoom(this, nowMs) || !budget.allowsMoreEntries(this)) {
      track.succeed();
      this.cancelReadsWithData();
      return;
    }
    const { ledger } = track.holding;
    track.shelve(result);
    this.unpacker.unpack(track, this.appetite, nowMs);
    const served = this.tracks.get(ledger);
    if (served !== undefined && this.tracks.delete(ledger)) this.tracks.set(ledger, served);
  }

  /** Their data would be fetched only to be thrown away. */
  private cancelReadsWithData(): void {
    for (const { forward } of this.tracks.values()) {
      const { ledger, marks } = forward.holding;
      if (marks !== undefined && ledger.position < marks.stableOffset) this.cancel(forward);
    }
  }

  private cancel(track: Track): void {
    if (track.abort === undefined) return;
    // With no reason given, Node would make an exception, stack and all.
    track.abort.abort("not wanted");
    this.release(track);
  }

  private release(track: Track): void {
    track.abort = undefined;
    if (track.again) this.readsAgain--;
  }
}
