import type { Board } from "../board.js";
import { Heap } from "../collections/heap.js";
import { OwnLease } from "../lease/lease.js";
import type { Stream } from "../lease/stream.js";
import type { Message } from "../message.js";
import type { Entry } from "../partition/entry.js";
import type { Ledger } from "../partition/ledger.js";

/** Added to the rank of a stream that has let leases expire, to put it behind all the others. */
const SUSPECT_RANK = 2 ** 50;
/** The most that one partition gives before the next has its turn. */
const MAX_RUN = 256;
/** A stream's room is filled from at least this many runs, so that partitions share it. */
const MIN_RUNS = 8;

/** Hands ready messages to streams with room: streams in turn, and partitions in turn. */
export class Dispatcher {
  readonly streams = new Set<Stream>();
  /** Streams that have leases or losses to be sent. The caller empties it. */
  readonly news = new Set<Stream>();
  private readonly line = new Heap<Stream>();
  /** Streams that are not being refilled, to make room for messages that must run alone. */
  readonly clearing = new Set<Stream>();

  /** A round gives each stream in the line one equal share of what there is. */
  private share = 0;
  private sharesLeft = 0;

  constructor(
    private readonly board: Board,
    /** Asked to have this many of a partition's messages ready, if it can without waiting. */
    private readonly topUp: (ledger: Ledger, count: number, nowMs: number) => void = () => undefined,
  ) {}

  connect(stream: Stream): void {
    this.streams.add(stream);
  }

  /** Its leases live on. */
  disconnect(stream: Stream): void {
    stream.closed = true;
    this.streams.delete(stream);
    this.news.delete(stream);
    this.clearing.delete(stream);
    this.line.remove(stream);
  }

  /** Puts a stream in the line, or takes it out, after anything about it has changed. */
  review(stream: Stream): void {
    if (!stream.listening || stream.clearing || stream.savingFor > 0 || stream.isFull || !stream.wantsMore)
      this.line.remove(stream);
    else if (stream.heapIndex < 0 || stream.rank >= SUSPECT_RANK !== stream.silentRounds > 0) this.sendToBack(stream);
  }

  sendToBack(stream: Stream): void {
    this.line.set(stream, this.board.nextTicket() + (stream.silentRounds > 0 ? SUSPECT_RANK : 0));
  }

  /**
   * Gives at most `permits` leases, and returns how many it gave. Streams are also cleared for
   * `isolatedElsewhere` messages of other replicas. Once it has given `enough`, it starts on no further stream.
   */
  dispatch(nowMs: number, permits: number, isolatedElsewhere = 0, enough = Infinity): number {
    for (const stream of this.board.relieved) this.review(stream);
    if (this.board.relieved.size > 0) this.board.relieved.clear();
    const alone = this.dispatchIsolated(permits, isolatedElsewhere, nowMs);
    return alone + this.dispatchRest(permits - alone, enough, nowMs);
  }

  /** Gives an empty stream the next message that must run alone, if there is one. */
  grantAlone(stream: Stream, nowMs: number): boolean {
    const entry = this.board.isolated.peek();
    if (entry === undefined) return false;
    this.grant(entry, stream, nowMs);
    stream.alone = entry.leaseId;
    this.review(stream);
    return true;
  }

  /** Shows `offer` this replica's own streams with room, in turn, until it returns false. Each goes to the back. */
  offerLine(offer: (stream: Stream, streamsLeft: number) => boolean): void {
    const seen: Stream[] = [];
    for (let stream = this.line.peek(); stream !== undefined; stream = this.line.peek()) {
      const streamsLeft = this.line.size;
      const more = !this.streams.has(stream) || offer(stream, streamsLeft);
      this.line.remove(stream);
      seen.push(stream);
      if (!more) break;
    }
    for (const stream of seen) this.review(stream);
  }

  /**
   * A response costs as much as a hundred messages in it, and a partition that changes costs a commit. So
   * streams and partitions take long turns, as long as there is enough for all to have one.
   */
  private dispatchRest(permits: number, enough: number, nowMs: number): number {
    const { board, line } = this;
    const passedOver: Stream[] = [];
    let served: Stream | undefined;
    let owed = 0;
    let longestRun = 0;
    let granted = 0;
    for (let ledger = board.runnable.peek(); ledger !== undefined; ledger = board.runnable.peek()) {
      if (ledger.peek() === undefined) {
        board.runnable.remove(ledger);
        continue;
      }
      const stream = line.peek();
      if (stream === undefined || granted >= permits) break;
      if (stream !== served || owed === 0) {
        if (granted >= enough) break;
        served = stream;
        owed = this.nextShare(Math.min(permits - granted, Math.max(board.plenty, ledger.readyCount)));
        const room = Math.min(permits, stream.options.maxMessages - stream.load);
        longestRun = Math.max(1, Math.min(MAX_RUN, Math.floor(room / MIN_RUNS)));
      }
      const most = Math.min(permits - granted, owed, longestRun);
      // One more keeps the partition in its line.
      if (ledger.readyCount <= most) this.topUp(ledger, most + 1, nowMs);
      if (ledger.peek() === undefined) continue;
      const run = this.grantRun(ledger, stream, most, nowMs);
      if (run === 0) {
        line.remove(stream);
        passedOver.push(stream);
        continue;
      }
      granted += run;
      owed -= run;
      board.plenty -= run;
      if (stream.isFull || !stream.wantsMore) line.remove(stream);
      else if (owed === 0) this.sendToBack(stream);
      board.runnable.set(ledger, board.nextTicket());
    }
    if (owed > 0 && served !== undefined && served.heapIndex >= 0) this.sendToBack(served);
    for (const stream of passedOver) line.set(stream, stream.rank);
    return granted;
  }

  private nextShare(plenty: number): number {
    const planned = this.share * this.sharesLeft;
    // A round starts over when it no longer fits the line, or what there is to share.
    const fits = plenty >= planned / 2 && plenty < (planned + this.line.size) * 2;
    if (!fits || this.sharesLeft === 0 || this.sharesLeft > this.line.size) {
      this.sharesLeft = this.line.size;
      this.share = Math.max(1, Math.floor(plenty / this.line.size));
    }
    this.sharesLeft--;
    return this.share;
  }

  private grantRun(ledger: Ledger, stream: Stream, most: number, nowMs: number): number {
    let run = 0;
    for (let next = ledger.peek(); next !== undefined; next = ledger.peek()) {
      if (!stream.fits((next.payload as Message).bytes)) break;
      this.grant(next, stream, nowMs);
      if (++run === most || stream.isFull || !stream.wantsMore) break;
    }
    return run;
  }

  /** Gives each message that must run alone to an empty stream, and clears streams for the rest. */
  private dispatchIsolated(permits: number, elsewhere: number, nowMs: number): number {
    const { isolated } = this.board;
    if (isolated.size + elsewhere === 0 && this.clearing.size === 0) return 0;
    for (const stream of this.clearing) {
      stream.clearing = false;
      this.review(stream);
    }
    this.clearing.clear();
    const candidates = [...this.streams].filter((stream) => stream.wantsMore && stream.alone === undefined);
    candidates.sort((a, b) => a.silentRounds - b.silentRounds || a.load - b.load);
    let granted = 0;
    for (const stream of candidates) {
      // Half the streams go on with other work, unless there is only one.
      if (this.clearing.size >= Math.min(isolated.size + elsewhere, Math.max(1, this.streams.size >> 1))) break;
      if (stream.isEmpty && stream.listening && granted < permits && this.grantAlone(stream, nowMs)) granted++;
      else {
        stream.clearing = true;
        this.clearing.add(stream);
        this.review(stream);
      }
    }
    return granted;
  }

  private grant(entry: Entry, stream: Stream, nowMs: number): void {
    const { ledger } = entry;
    const message = entry.payload as Message;
    const durationMs = stream.options.leaseMs;
    ledger.lease(entry, nowMs + durationMs);
    if (entry.term === 0 && !Number.isNaN(entry.leasedAtMs))
      this.board.timings.inBuffer.observe(nowMs - entry.leasedAtMs);
    entry.serial = entry.term === ledger.lineage.term ? entry.serial + 1 : 1;
    entry.term = ledger.lineage.term;
    entry.attempts++;
    entry.wasNacked = false;
    entry.holder = stream;
    entry.leasedAtMs = nowMs;
    entry.leasedBytes = message.bytes;
    if (!stream.hasLeases) this.news.add(stream);
    stream.hold(entry);
    stream.give(
      new OwnLease(ledger.ids, entry.serial, ledger.topic, ledger.partition, message, entry.attempts, durationMs),
    );
  }
}
