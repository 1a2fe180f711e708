import type { ReadAhead, Urgency } from "../../core/memory/read-ahead.js";
import { SearchPace } from "../../core/memory/search-pace.js";
import { COST_BYTES } from "../../core/memory/usage.js";
import type { Moment } from "../../core/moment.js";
import type { Reader, ReadResult } from "../../log/log.js";
import { asLogError, LogError, NewLeader } from "../../log/log-error.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { Ownership } from "../ownership/ownership.js";
import { momentOf, type QueueContext, spawn } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";
import type { Budget, MemoryUser } from "./budget.js";
import { Fetched } from "./fetched.js";
import { Gone } from "./gone.js";
import { recoverRange } from "./out-of-range.js";
import { Track } from "./track.js";
import { followNewLeader } from "./truncation.js";

/** What the readers of one queue's partitions share. */
export interface Feed extends MemoryUser {
  readonly readAhead: ReadAhead;
  readonly partitionCount: number;
  /** How many plain leases the queue has given. */
  readonly leases: number;
  /** Whether its messages should go out in runs. */
  isBusy(nowMs: number): boolean;
  /** Shrinks the waiting messages of all partitions to rows. Returns whether there was any. */
  shrinkWaiting(): boolean;
  /** A read has ended. */
  answered(reader: PartitionReader): void;
}

/**
 * Why a partition that has more to read is not being read. `buffer-full`: open messages, of any queue, fill the budget.
 * `not-needed`: there is no free room, and no stream waits for it. `waiting`: nothing in the rest could go yet.
 */
export type ReadHoldUp = "buffer-full" | "not-needed" | "waiting";

/** A read ahead that has had no room for this long, while other partitions went on, counts as needed. */
const MAX_REFUSED_MS = 1000;
/** With no room, a partition's rows still become messages again until this many of those are busy. */
const FEW_BUSY = 64;
/** The wall clock may step meanwhile. */
const MAX_WINDOW_REST_MS = 1000;
/** Other replicas are told of this many messages of a partition that goes out in runs. */
const MOST_FOLLOWING = 4096;

/** Reads one partition as far as the planner allows, and decodes what it gets as that is wanted. */
export class PartitionReader {
  private readonly forward: Track;
  private readonly again: Track;
  private readonly pace = new SearchPace();
  /** It follows on from the ledger's position. */
  private fetched: Fetched | undefined = undefined;

  constructor(
    readonly owned: OwnedPartition,
    private readonly context: QueueContext,
    private readonly reader: Reader,
    private readonly budget: Budget,
    private readonly feed: Feed,
    private readonly ownership: Ownership,
    private readonly copies: Copies,
  ) {
    this.forward = new Track(context, budget.planner, owned.name);
    this.again = new Track(context, budget.planner, `${owned.name} again`);
  }

  get holdUp(): ReadHoldUp | undefined {
    const nowMs = this.context.clock.nowMs();
    const isStarved = ({ shortage }: Track): boolean => shortage.isLong(this.feed.leases, nowMs);
    if (isStarved(this.again) || isStarved(this.forward)) return "buffer-full";
    const isResting = this.owned.ledger.schedule.window.restsForMs > 0;
    if (this.owned.hasUnread && !isResting && this.isCrowded(nowMs)) return "buffer-full";
    if (this.owned.ledger.ready.dueRowCount > 0 && !this.mayReopen) return "buffer-full";
    const mayBeFree = this.owned.ledger.mayUnreadBeFree(this.owned.marks?.stableOffset ?? 0, nowMs);
    if (this.again.refusal || (this.forward.refusal && mayBeFree)) return "not-needed";
    return !mayBeFree && this.owned.hasUnread && this.forward.freeAtMs < Infinity ? "waiting" : undefined;
  }

  /** About how many messages wait only for a worker. Unread ones count where no key, filter or fault can hold them back. */
  get readyEstimate(): number {
    const { ledger, marks } = this.owned;
    if (ledger.ready.isCheckpointFull) return 0;
    const isPlain =
      ledger.ordering === "none" &&
      this.context.settings.policy.filter === undefined &&
      !ledger.schedule.window.isRestScheduled;
    const unread = (marks?.stableOffset ?? 0) - ledger.intake.position;
    const flows = unread > 0 && isPlain && !this.forward.isFailing && this.holdUp === undefined;
    return ledger.ready.plainCount + (flows ? unread - ledger.unopened.count : 0);
  }

  /** Decodes the pieces and starts the reads that are wanted. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    const { forward, again, feed } = this;
    const { ledger } = this.owned;
    ledger.ready.tidy(nowMs);
    ledger.payloads.suspectLimit = feed.readAhead.suspects;
    ledger.schedule.window.blockMessages = feed.readAhead.blockMessages;
    if (!this.budget.planner.mayReopen(feed)) feed.shrinkWaiting();
    const missing = feed.readAhead.again(ledger, this.mayReopen, nowMs) ?? this.upcomingScheduled(nowMs);
    if (missing === undefined && ledger.payloads.missingOffset === undefined) again.succeed();
    const againMs = this.startIfDue(
      again,
      missing?.offset ?? ledger.payloads.missingOffset ?? 0,
      missing?.urgency,
      nowMs,
    );
    if (this.decode(0, nowMs)) this.context.wake();
    const restsUntilMs = this.pace.restsUntilMs(ledger, this.budget.planner.shareBytes, nowMs);
    if (restsUntilMs > nowMs && !forward.isFailing) return Math.min(againMs, restsUntilMs);
    const windowMs = nowMs + (Math.min(MAX_WINDOW_REST_MS, ledger.schedule.window.restsForMs) || Infinity);
    const urgency = this.fetched === undefined ? feed.readAhead.forward(ledger, nowMs) : undefined;
    // With no room to open more, the end of the log is still watched, so that `Explain` knows when messages wait there.
    const mayRead = urgency !== undefined && (!this.owned.hasUnread || this.makeRoomToOpen(nowMs));
    return Math.min(
      againMs,
      windowMs,
      this.startIfDue(forward, ledger.intake.position, mayRead ? urgency : undefined, nowMs),
    );
  }

  /** For a partition that is to have `count` messages at hand. Returns whether it decoded any. */
  decode(count: number, nowMs: number, atLeastOne = false): boolean {
    const { fetched, forward, feed } = this;
    if (fetched === undefined) return false;
    const { ledger } = this.owned;
    const isBusy = feed.isBusy(nowMs);
    if (isBusy && ledger.unopened.count > 0) return false;
    ledger.unopened.withdraw();
    let moment: Moment | undefined;
    // The first piece shows whether the read is sound. After one that was most of it, the next lets it be released.
    let mustTakeNext = atLeastOne;
    const gone = new Gone();
    try {
      while (
        !fetched.isReleased &&
        (mustTakeNext || feed.readAhead.wantsPiece(ledger, count, nowMs)) &&
        this.makeRoomToOpen(nowMs)
      ) {
        moment ??= momentOf(this.context);
        if (isBusy && this.offerStretch(fetched, moment)) {
          mustTakeNext = false;
          break;
        }
        const piece = fetched.takePiece(ledger.intake.position);
        // Only decoding shows whether a read has got past a fault.
        forward.succeed();
        if (piece !== undefined) gone.add(piece, ledger.intake.receive(piece, moment));
        ledger.ready.noteRead(piece?.messages.length ?? 0);
        mustTakeNext = piece !== undefined && fetched.isMostly(piece);
        if (!mustTakeNext) this.trim(forward, fetched, nowMs);
      }
    } catch (thrown) {
      fetched.release();
      forward.fail(asLogError(thrown));
    }
    gone.report(this.context, this.owned);
    if (mustTakeNext || !this.owned.hasUnread) fetched.release();
    if (fetched.isReleased) this.dropFetched(false, nowMs);
    return moment !== undefined;
  }

  /** With `onlyIdle`, it is kept if any of it is about to be used. */
  dropFetched(onlyIdle: boolean, nowMs: number): void {
    const { ledger } = this.owned;
    const isInUse = (): boolean =>
      ledger.ready.nextBytes(nowMs) !== undefined ||
      (!this.isCrowded(nowMs) && this.feed.readAhead.wantsPiece(ledger, 0, nowMs));
    if (this.fetched === undefined || (onlyIdle && isInUse())) return;
    this.fetched.release();
    this.fetched = undefined;
    ledger.unopened.withdraw();
  }

  /** Ends its reads, and drops what they brought. */
  reset(): void {
    this.dropFetched(false, 0);
    this.forward.cancel();
    this.again.cancel();
  }

  /** Puts the next messages at the ledger's hand unopened, if they can go in a run. Returns whether it did. */
  private offerStretch(fetched: Fetched, moment: Moment): boolean {
    const { ledger, marks } = this.owned;
    const { position } = ledger.intake;
    const stretch = fetched.peekStretch(position);
    // The piece after a gap is opened, since that is what tells the ledger of the gap.
    if (stretch === undefined || stretch.firstOffset > position) return false;
    const room = this.budget.planner.roomToOpen(this.feed) / COST_BYTES.openMessage / this.feed.partitionCount;
    const endOffset = Math.min(stretch.endOffset, position + Math.floor(room));
    const followingCount = Math.min(MOST_FOLLOWING, room, Math.max(endOffset, marks?.stableOffset ?? 0) - position) | 0;
    if (!ledger.unopened.take({ stretch, endOffset, followingCount, sinceMs: moment.nowMs })) return false;
    this.forward.succeed();
    this.trim(this.forward, fetched, moment.nowMs);
    return true;
  }

  private upcomingScheduled(nowMs: number): { readonly offset: number; readonly urgency: Urgency } | undefined {
    const { ledger } = this.owned;
    if (ledger.schedule.count === 0) return undefined;
    const offset = ledger.payloads.prefetchOffset(this.aheadBytes, nowMs);
    return offset === undefined ? undefined : { offset, urgency: "ahead" };
  }

  private get aheadBytes(): number {
    return this.budget.planner.aheadBytes(this.feed) / this.feed.partitionCount;
  }

  private get mayReopen(): boolean {
    return this.owned.ledger.payloads.busyCount < FEW_BUSY || this.budget.planner.mayReopen(this.feed);
  }

  /** Whether the bookkeeping has no room for more of this partition's messages. */
  private isCrowded(nowMs: number): boolean {
    const { ledger } = this.owned;
    // Until those keys are known nothing finishes, so no room would ever come free. They lie among what was stored.
    return (
      !this.budget.planner.mayOpenMore(this.feed, ledger.usage.addedBytes, this.feed.partitionCount) &&
      !ledger.hasUnknownKeys(nowMs)
    );
  }

  private makeRoomToOpen(nowMs: number): boolean {
    return !this.isCrowded(nowMs) || (this.feed.shrinkWaiting() && !this.isCrowded(nowMs));
  }

  private trim(track: Track, { peakBytes }: Fetched, nowMs: number): void {
    track.lastBytes = peakBytes;
    this.budget.ask({ account: this.feed, kind: "trim", bytes: peakBytes, urgency: "needed" }, nowMs);
  }

  private startIfDue(track: Track, offset: number, asked: Urgency | undefined, nowMs: number): number {
    const { budget, feed, owned } = this;
    // Only a read can show that a fault has passed, so one that fails is repeated even if nothing wants it now.
    const wanted = asked ?? (track.isFailing ? "ahead" : undefined);
    track.shortage.isNeeded = wanted === "needed";
    if (wanted === undefined) {
      track.refusal = undefined;
      return Infinity;
    }
    if (track.freeAtMs > nowMs) return track.freeAtMs;
    // A read that may wait long for its answer reserves nothing. What it brings is kept only if there is room by then.
    if (track.isFailing || (track === this.forward && (owned.marks === undefined || !owned.hasUnread))) {
      // Only decoding shows whether a batch is still corrupt, so that result needs its room.
      spawn(this.context, this.read(track, offset, track.start(undefined), track.isAtCorruptBatch));
      return Infinity;
    }
    const { refusal } = track;
    const isPassedBy = refusal !== undefined && feed.leases > refusal.leases && owned.ledger.ready.plainCount === 0;
    const urgency = isPassedBy && nowMs >= refusal.sinceMs + MAX_REFUSED_MS ? "needed" : wanted;
    const bytes = Math.max(feed.readAhead.fetchBytes, track.lastBytes);
    const step = budget.ask({ account: feed, kind: "start", bytes, urgency }, nowMs);
    if (step.kind === "wait") {
      track.refusal ??= { sinceMs: nowMs, leases: feed.leases };
      if (wanted === "needed") track.shortage.note(feed.leases, nowMs);
      return step.untilMs;
    }
    const signal = track.start(budget.planner.reserve(feed, bytes, nowMs));
    spawn(this.context, this.read(track, offset, signal, urgency === "needed"));
    return Infinity;
  }

  private async read(track: Track, offset: number, signal: AbortSignal, wasNeeded: boolean): Promise<void> {
    const { owned, context, ownership, copies } = this;
    const { topic, partition, leaderEpoch } = owned;
    const isWanted = (): boolean => !signal.aborted && owned.phase === "active";
    try {
      const seen = track === this.again || track.isFailing ? undefined : owned.marks;
      const { readAhead } = this.feed;
      const maxBytes = track === this.again ? readAhead.fetchBytesAgain(owned.ledger, offset) : readAhead.fetchBytes;
      const result = copies.serves(owned, offset)
        ? await copies.read(owned, offset, maxBytes)
        : await this.reader.read({ topic, partition, offset, maxBytes, seen, leaderEpoch }, signal);
      if (!signal.aborted) track.end();
      if (isWanted()) this.takeIn(track, offset, result, wasNeeded);
    } catch (thrown) {
      let error: LogError | undefined = asLogError(thrown);
      if (error instanceof NewLeader) {
        if (isWanted()) this.changeLeader(track, error);
      } else if (error.kind === "out-of-range") {
        error = await recoverRange(context, ownership, copies, owned, offset).then(() => undefined, asLogError);
      }
      if (isWanted()) track.fail(error);
      if (error?.kind === "missing") ownership.suspect(owned);
      if (!signal.aborted) track.end();
    }
    this.feed.answered(this);
  }

  /** What was fetched from the old leader and is not in the ledger yet may be gone from the log, so it is read again. */
  private changeLeader(track: Track, news: NewLeader): void {
    this.reset();
    this.owned.marks = undefined;
    const error = followNewLeader(this.context, this.ownership, this.owned, news);
    if (error === undefined) track.succeed();
    else track.fail(error);
  }

  private takeIn(track: Track, offset: number, result: ReadResult, wasNeeded: boolean): void {
    const { owned, budget, feed } = this;
    const nowMs = this.context.clock.nowMs();
    owned.marks = result.marks;
    if (owned.leaderEpoch === undefined && result.leaderEpoch !== undefined)
      this.ownership.noteLeaderEpoch(owned, result.leaderEpoch);
    track.lastBytes = result.bytes;
    const urgency = wasNeeded ? "needed" : "ahead";
    if (
      result.bytes > 0 &&
      budget.ask({ account: feed, kind: "keep", bytes: result.bytes, urgency }, nowMs).kind === "wait"
    ) {
      if (wasNeeded) track.shortage.note(feed.leases, nowMs);
      track.discard();
      return;
    }
    track.shortage.end();
    // With no room to open more, nothing may be decoded, which is otherwise what shows that a fault has passed.
    if (track === this.forward && this.isCrowded(nowMs)) track.succeed();
    const fetched = new Fetched(
      result,
      track === this.forward && owned.ledger.unopened.isAllowed,
      budget.planner,
      feed,
    );
    if (track === this.again) this.restore(fetched, offset, nowMs);
    else {
      this.fetched = fetched;
      this.decode(0, nowMs, true);
    }
  }

  /** Takes in what was read again from `offset`. Throws a LogError if that failed. */
  private restore(fetched: Fetched, offset: number, nowMs: number): void {
    const { planner } = this.budget;
    const { ledger, name } = this.owned;
    const { usage, readAhead } = this.feed;
    const enoughBytes = usage.payloadBytes + readAhead.bytes * 2;
    const gone = new Gone();
    let nextOffset = offset;
    try {
      for (let piece = fetched.takePiece(offset); piece !== undefined; piece = fetched.takePiece(nextOffset)) {
        const room = {
          forDueRows: nextOffset === offset ? this.mayReopen : planner.mayReopen(this.feed),
          forPayloads: planner.hasSpareRoom(),
          aheadBytes: this.aheadBytes,
        };
        gone.add(piece, ledger.payloads.reload(piece, nextOffset, room, nowMs));
        nextOffset = Math.max(nextOffset, piece.nextOffset);
        // Kafka would send all of a batch again for the rest of it.
        const hasEnough = piece.restBytes === undefined && usage.payloadBytes > enoughBytes;
        if (nextOffset > offset && (hasEnough || !planner.hasSpareRoom())) break;
      }
    } finally {
      fetched.release();
    }
    this.trim(this.again, fetched, nowMs);
    gone.report(this.context, this.owned);
    if (nextOffset === offset) throw new LogError("unreachable", `the leader of ${name} is catching up`);
    this.again.succeed();
  }
}
