import type { Ledger } from "../partition/ledger.js";
import type { Ledgers } from "../partition/ledgers.js";
import type { Stream } from "./stream.js";
import type { StreamLine } from "./stream-line.js";
import type { Turn } from "./turn.js";

/** What has been fetched and not decoded yet. Messages are decoded only as they are about to be leased. */
export interface Undecoded {
  /** About how many messages wait for nothing but a worker, read or not. It only sizes the workers' shares. */
  readonly readyEstimate: number;
  /** Has this many of a partition's messages ready, if that needs no wait. */
  topUp(ledger: Ledger, count: number, nowMs: number): void;
  leased(count: number, nowMs: number): void;
}

/** The most that one partition gives before the next has its turn. */
const MAX_HELPING = 256;
/** A stream's room is filled from at least this many helpings, so that partitions share it. */
const MIN_HELPINGS = 8;
/** A run costs about the same whatever its length, so it can be this many helpings. */
const RUN_HELPINGS = 4;

/**
 * Deals plain messages to streams with room: streams in turn, and partitions in turn. One that fits no stream is set aside.
 *
 * A response costs as much as a hundred messages in it, and a partition that changes costs a commit. So
 * streams and partitions take long turns, as long as there is enough for all to have one.
 */
export class Dealer {
  /** A round gives each stream in the line one equal share of what there is. */
  private share = 0;
  private sharesLeft = 0;

  constructor(
    private readonly ledgers: Ledgers,
    private readonly line: StreamLine,
    private readonly undecoded: Undecoded,
  ) {}

  /** Once it has given `enough`, it starts on no further stream, and returns false. */
  deal(turn: Turn, enough: number): boolean {
    const { ledgers, line, undecoded } = this;
    const { nowMs } = turn;
    /** Streams that the message in turn does not fit, and those whose next response is full. */
    const tooSmall: Stream[] = [];
    const brimming: Stream[] = [];
    const putBack = (streams: Stream[]): void => {
      for (const stream of streams.splice(0)) line.putBack(stream);
    };
    /** Of the streams that were too small. */
    let mostFreeBytes = -1;
    let served: Stream | undefined;
    let owed = 0;
    let helping = 0;
    let isDone = true;
    for (let ledger = ledgers.nextInTurn(nowMs); ledger !== undefined; ledger = ledgers.nextInTurn(nowMs)) {
      const { ready } = ledger;
      const bytes = ready.nextBytes(nowMs) as number;
      if (bytes <= mostFreeBytes) {
        putBack(tooSmall);
        mostFreeBytes = -1;
      }
      const stream = line.first;
      if (stream === undefined) {
        if (tooSmall.length === 0) break;
        ready.setAsideNext(nowMs);
        continue;
      }
      if (!stream.canTake(bytes)) {
        line.skip(stream);
        if (stream.credit.fits(bytes)) brimming.push(stream);
        else {
          tooSmall.push(stream);
          mostFreeBytes = Math.max(mostFreeBytes, stream.credit.freeBytes);
        }
        continue;
      }
      if (turn.permitsLeft <= 0) {
        turn.permitsWanted += ledgers.countLeasable(this.freePlaces(), nowMs);
        break;
      }
      if (stream !== served || owed === 0) {
        isDone = turn.granted < enough;
        if (!isDone) break;
        served = stream;
        owed = this.nextShare(Math.min(turn.permitsLeft, Math.max(undecoded.readyEstimate, ready.plainCount)));
        helping = Math.max(
          1,
          Math.min(MAX_HELPING, Math.floor(Math.min(turn.permitsLeft, stream.credit.places) / MIN_HELPINGS)),
        );
      }
      const most = Math.min(turn.permitsLeft, owed, ledger.unopened.count > 0 ? helping * RUN_HELPINGS : helping);
      // One more keeps the partition in its line.
      if (ready.plainCount <= most) undecoded.topUp(ledger, most + 1, nowMs);
      const count = ready.leasePlain(stream, most, nowMs);
      turn.granted += count;
      owed -= count;
      undecoded.leased(count, nowMs);
      // A partition has only one stretch at hand at a time.
      if (ready.plainCount === 0) undecoded.topUp(ledger, 1, nowMs);
      if (owed === 0) line.sendToBack(stream);
      else line.review(stream);
      ledgers.sendToBack(ledger);
    }
    if (owed > 0 && served !== undefined && served.heapIndex >= 0) line.sendToBack(served);
    putBack(tooSmall);
    putBack(brimming);
    return isDone;
  }

  private freePlaces(): number {
    let places = 0;
    for (const { credit } of this.line) places += credit.places;
    return places;
  }

  private nextShare(available: number): number {
    const { size } = this.line;
    const planned = this.share * this.sharesLeft;
    // A round starts over when it no longer fits the line, or what there is to share.
    const fits = available >= planned / 2 && available < (planned + size) * 2;
    if (!fits || this.sharesLeft === 0 || this.sharesLeft > size) {
      this.sharesLeft = size;
      this.share = Math.max(1, Math.floor(available / size));
    }
    this.sharesLeft--;
    return this.share;
  }
}
