import { EMPTY_STREAM_WAIT_MS, isMeantFor, type Unmatched } from "./matcher.js";
import { MAX_RESERVATION_MS, type Purpose } from "./reservation.js";
import type { StreamLine } from "./stream-line.js";
import type { Turn } from "./turn.js";
import { WorkerStream } from "./worker-stream.js";

/** A large message often finds room by itself, so no stream is kept unfilled for it until it has waited this long. */
const LARGE_WAIT_MS = 1000;
/** A shorter reservation would hardly let a job end. */
const MIN_RESERVATION_MS = 100;
/** With more streams than this in the line, they are searched for one to reserve only now and then. */
const MANY_STREAMS = 32;
const SEARCH_MS = 50;

/** Keeps some of this replica's streams unfilled for the set-aside messages that would otherwise never find room. */
export class Reserver {
  private nextSearchMs = -Infinity;

  constructor(
    private readonly line: StreamLine,
    private readonly workers: ReadonlySet<WorkerStream>,
  ) {}

  /** The purposes for which streams are kept unfilled. */
  get purposes(): Purpose["kind"][] {
    return this.reserved.flatMap(({ reserved }) => reserved.purpose?.kind ?? []);
  }

  /** Ends the reservations whose time is up. */
  expire(nowMs: number): void {
    for (const stream of this.reserved) if (stream.reserved.untilMs <= nowMs) stream.reserve(undefined, nowMs);
  }

  /** Ends those that serve nothing any more, and starts those that are needed. */
  update(turn: Turn, unmatched: readonly Unmatched[]): void {
    if (unmatched.length + this.line.waitingForSetAside.size === 0) return;
    const { nowMs } = turn;
    const waiting = [...unmatched].sort((a, b) => a.candidate.sinceMs - b.candidate.sinceMs);
    let count = 0;
    const served = new Map<Unmatched, number>();
    const serve = (one: Unmatched): void => {
      count++;
      served.set(one, (served.get(one) ?? 0) + 1);
      if (one.ledger?.ready.awaitedOffset === undefined) one.ledger?.ready.await(one.candidate.offset);
    };
    const wantsMore = (one: Unmatched): boolean =>
      (served.get(one) ?? 0) < (one.candidate.risk === "last-attempt" ? one.candidate.count : 1);

    for (const stream of this.reserved) {
      if (stream.reserved.purpose?.kind === "alone") continue;
      const one = waiting.find((each) => wantsMore(each) && isMeantFor(stream, each.candidate));
      if (one !== undefined) serve(one);
      else {
        stream.reserve(undefined, nowMs);
        // It was passed by in this turn's matching.
        turn.nextMs = nowMs;
      }
    }

    for (const { reserved } of this.reserved) turn.lookAgainAt(reserved.untilMs);
    if (this.line.size > MANY_STREAMS && nowMs < this.nextSearchMs) {
      turn.lookAgainAt(this.nextSearchMs);
      return;
    }
    this.nextSearchMs = nowMs + SEARCH_MS;

    // Half the streams go on with other work, unless there is only one.
    const most = Math.max(1, this.workers.size >> 1);
    let free: WorkerStream[] | undefined;
    for (const one of waiting) {
      const { risk, bytes, sinceMs } = one.candidate;
      const isLast = risk === "last-attempt";
      if (count >= most) break;
      if (!isLast && nowMs < sinceMs + LARGE_WAIT_MS) {
        turn.lookAgainAt(sinceMs + LARGE_WAIT_MS);
        continue;
      }
      const neededMs = isLast && nowMs < sinceMs + EMPTY_STREAM_WAIT_MS ? MIN_RESERVATION_MS : MAX_RESERVATION_MS;
      free ??= this.findFree();
      for (const stream of free) {
        if (count >= most || !wantsMore(one)) break;
        // A suspect that only another message's last attempt keeps from a stream gains nothing by this.
        const wouldHelp = isLast || !stream.credit.fits(bytes) || turn.promised.get(stream) === "payload";
        // While permits are lacking, nothing is refilled anyway.
        if (!stream.takesPlain || !wouldHelp || turn.promised.get(stream) === "permit") continue;
        const atMs = stream.reserved.availableAtMs(neededMs, nowMs);
        turn.lookAgainAt(atMs);
        if (atMs > nowMs) continue;
        stream.reserve(isLast ? { kind: "last-attempt" } : { kind: "large", bytes }, nowMs);
        turn.lookAgainAt(stream.reserved.untilMs);
        serve(one);
      }
    }
  }

  /** A reservation matters only while its stream has room. */
  private get reserved(): WorkerStream[] {
    return [...this.line.waitingForSetAside].filter((stream) => stream instanceof WorkerStream);
  }

  /** The soonest to be empty first. */
  private findFree(): WorkerStream[] {
    return [...this.line]
      .filter((stream) => stream instanceof WorkerStream)
      .sort((a, b) => a.silentRounds - b.silentRounds || a.credit.heldCount - b.credit.heldCount);
  }
}
