import { RISKS } from "../lease/hold.js";
import type { Ledger } from "../partition/ledger.js";
import type { Ledgers } from "../partition/ledgers.js";
import type { Candidate } from "../partition/ready-messages.js";
import { askForOwed, askForRest } from "./asking.js";
import { Dealer, type Undecoded } from "./dealer.js";
import { Matcher } from "./matcher.js";
import type { OtherOwner } from "./other-owner.js";
import type { Limit } from "./permit-pool.js";
import { Reserver } from "./reserver.js";
import type { Stream } from "./stream.js";
import { StreamLine } from "./stream-line.js";
import { type Ask, Turn } from "./turn.js";
import { type StreamHost, type StreamOptions, WorkerStream } from "./worker-stream.js";

/**
 * Whether streams have room that nothing here could fill, from the least pressing to the most. `unfed`: one has been
 * given nothing for a while, although messages are set aside, so it is worth reading on past those.
 */
export const HUNGERS = ["none", "hungry", "unfed"] as const;

export type Hunger = (typeof HUNGERS)[number];

export interface Room {
  readonly hunger: Hunger;
  /** The largest message that one of those streams could take. Undefined for any size, or if nothing is set aside. */
  readonly bytes?: number | undefined;
}

export const NO_ROOM: Room = { hunger: "none", bytes: 0 };

/** The room of two sets of streams together. */
export function joinRooms(a: Room, b: Room): Room {
  return {
    hunger: HUNGERS.indexOf(b.hunger) > HUNGERS.indexOf(a.hunger) ? b.hunger : a.hunger,
    bytes: a.bytes === undefined || b.bytes === undefined ? undefined : Math.max(a.bytes, b.bytes),
  };
}

/** What the scheduler sees beyond its own streams and partitions. */
export interface Situation {
  /** False while the queue is paused, or its partitions may be another replica's. */
  readonly mayLease: boolean;
  /** How many leases `rateLimit` and `maxInFlight` allow. Infinity for any number. */
  readonly permits: number;
  /** The one that is used up, on any replica. */
  readonly limit: Limit | undefined;
  readonly owners: readonly OtherOwner[];
  /** The streams on other replicas, and the room that they have. */
  readonly remoteWorkers: number;
  readonly remoteRoom: Room;
}

export interface Plan {
  /** Leases that have been put in their streams' outboxes. */
  readonly granted: number;
  readonly asks: readonly Ask[];
  /** Leases that would have been given with more permits. */
  readonly permitsWanted: number;
  /** Streams that wait for the payload or the permit of a message that has been chosen for them. */
  readonly promised: ReadonlyMap<Stream, "payload" | "permit">;
  /** What is left of it on this replica's own streams. */
  readonly room: Room;
  /** When to plan again if nothing happens. Infinity for never. */
  readonly nextMs: number;
}

/** Why a message that waits only for a worker has not gone to one. */
export type HoldUp =
  | { readonly kind: "no-workers" | "workers-full" | "permits" | "payload" }
  /** It fits no stream's free bytes. */
  | { readonly kind: "too-large"; readonly offset: number; readonly bytes: number }
  /** It has expired before, and a stream that can take it is lacking, or streams are kept unfilled for such a one. */
  | { readonly kind: "last-attempt"; readonly offset: number | undefined };

/** After this many leases a turn ends, so that acks are read before more messages are taken into memory. */
const TURN_LEASES = 1024;
const UNFED_MS = 250;

/**
 * Decides who gets which message. Each turn it matches the messages that are set aside, deals the plain ones, and
 * lends what credit is left to other owners.
 *
 * What cannot go is passed over, never waited for. A stream stays unfilled only under a `Reservation`, which has a time limit.
 */
export class Scheduler {
  readonly line = new StreamLine();
  private readonly streams = new Set<WorkerStream>();
  private readonly dealer: Dealer;
  private readonly matcher: Matcher;
  private readonly reserver: Reserver;
  /** Set-aside messages go first, but not in two turns running while plain ones wait. */
  private plainFirst = false;
  private last = { room: NO_ROOM, remoteWorkers: 0, lacksPermits: false };

  constructor(
    private readonly ledgers: Ledgers,
    undecoded: Undecoded,
  ) {
    this.dealer = new Dealer(ledgers, this.line, undecoded);
    this.matcher = new Matcher(ledgers, this.line, this.streams);
    this.reserver = new Reserver(this.line, this.streams);
  }

  /** The streams that end at this replica. */
  get workers(): ReadonlySet<WorkerStream> {
    return this.streams;
  }

  /** How many streams the queue had, on all replicas. */
  get workerCount(): number {
    return this.streams.size + this.last.remoteWorkers;
  }

  connect(options: StreamOptions, host: StreamHost): WorkerStream {
    const stream = new WorkerStream(options, this.line, host);
    this.streams.add(stream);
    return stream;
  }

  /** Its leases live on. Returns those that were never sent. */
  disconnect(stream: WorkerStream): ReturnType<WorkerStream["close"]> {
    this.streams.delete(stream);
    return stream.close();
  }

  plan(nowMs: number, { mayLease, permits, limit, owners, remoteWorkers, remoteRoom }: Situation): Plan {
    const { ledgers, line } = this;
    const turn = new Turn(nowMs, permits);
    const match = (): void => this.reserver.update(turn, this.matcher.match(turn, mayLease, owners));
    this.reserver.expire(nowMs);
    if (!this.plainFirst) match();
    const matched = turn.granted + turn.asks.length;
    askForOwed(turn, line, owners);
    const setAsideBefore = ledgers.timesSetAside;
    // Another replica's streams are in the line for this turn only, so with them it goes to the end.
    const isDone = !mayLease || this.dealer.deal(turn, remoteWorkers > 0 ? Infinity : TURN_LEASES);
    askForRest(turn, line, owners, ledgers.size);
    const dealt = turn.granted + turn.asks.length - matched;
    // What dealing has just set aside may suit a stream on which it was not tried, or need a reservation.
    if (this.plainFirst || ledgers.timesSetAside !== setAsideBefore) match();
    const isPlainWaiting =
      owners.some(({ ready }) => ready > 0) || (mayLease && ledgers.nextInTurn(nowMs) !== undefined);
    // Plain messages are owed the next place from a turn in which only set-aside ones went, until one of them has gone.
    this.plainFirst = (this.plainFirst || matched > 0) && dealt === 0 && isPlainWaiting;

    const room = isDone && turn.permitsWanted === 0 ? this.measureRoom(turn, owners) : NO_ROOM;
    this.last = {
      remoteWorkers,
      lacksPermits: turn.permitsWanted > 0 || limit !== undefined,
      room: mayLease && turn.permitsWanted === 0 ? joinRooms(room, remoteRoom) : NO_ROOM,
    };
    const { granted, asks, permitsWanted, promised } = turn;
    return { granted, asks, permitsWanted, promised, room, nextMs: isDone ? turn.nextMs : nowMs };
  }

  /** What the streams on all replicas want read, after the last turn. */
  demand(nowMs: number): {
    readonly hasWorkers: boolean;
    readonly hunger: Hunger;
    readonly large: { readonly count: number; readonly bytes: number };
  } {
    const { ledgers } = this;
    const large = { count: 0, bytes: 0 };
    for (const { ready } of this.last.room.hunger === "none" ? [] : ledgers.withSetAside()) {
      const { count, bytes } = ready.large;
      large.count += count;
      large.bytes += bytes;
    }
    return {
      hasWorkers: this.workerCount > 0,
      hunger:
        this.last.room.hunger === "none" || ledgers.nextInTurn(nowMs) !== undefined ? "none" : this.last.room.hunger,
      large,
    };
  }

  /** What another replica could be given: up to `most` plain messages, and the oldest and smallest set aside of each risk. */
  offer(most: number, nowMs: number): { readonly ready: number; readonly candidates: readonly Candidate[] } {
    const ledgers = this.ledgers.withSetAside();
    const all = ledgers.flatMap(({ ready }) => ready.candidates(nowMs));
    const candidates = RISKS.flatMap((risk) => {
      const alike = all.filter((candidate) => candidate.risk === risk).sort((a, b) => a.sinceMs - b.sinceMs);
      const [oldest] = alike;
      if (oldest === undefined) return [];
      const smallest = alike.reduce((a, b) => (b.bytes < a.bytes ? b : a));
      const count = Math.min(
        most,
        ledgers.reduce((sum, { ready }) => sum + ready.countSetAside(risk), 0),
      );
      return [...new Set([oldest, smallest])].map((candidate) => ({ ...candidate, count }));
    });
    return { ready: this.ledgers.countLeasable(most, nowMs), candidates };
  }

  /**
   * Why the last turn left a partition's ready messages where they are. Undefined if it has none. `hasUnread` says
   * that it has some which stay in Kafka because no stream wants them yet.
   */
  holdUp({ ready }: Ledger, hasUnread: boolean, nowMs: number): HoldUp | undefined {
    const hasPlain = (hasUnread && this.last.room.hunger === "none") || ready.nextBytes(nowMs) !== undefined;
    const [oldest] = ready.candidates(nowMs).sort((a, b) => a.sinceMs - b.sinceMs);
    if (!hasPlain && oldest === undefined) return undefined;
    if (this.workerCount === 0) return { kind: "no-workers" };
    if (this.last.lacksPermits) return { kind: "permits" };
    const { purposes } = this.reserver;
    const isForLastAttempt = purposes.some((purpose) => purpose !== "large");
    if (oldest === undefined || (this.last.room.hunger === "none" && purposes.length === 0)) {
      return isForLastAttempt ? { kind: "last-attempt", offset: undefined } : { kind: "workers-full" };
    }
    const { offset, bytes, risk } = oldest;
    const reserved = [...this.line.waitingForSetAside];
    const fits = bytes <= (this.last.room.bytes ?? Infinity) || reserved.some(({ credit }) => credit.fits(bytes));
    if (!fits) return { kind: "too-large", offset, bytes };
    if (risk !== "none" && (oldest.isLoaded || ready.awaitedOffset !== offset)) return { kind: "last-attempt", offset };
    return isForLastAttempt ? { kind: "last-attempt", offset: undefined } : { kind: "payload" };
  }

  private measureRoom(turn: Turn, owners: readonly OtherOwner[]): Room {
    const isPassingOver =
      this.ledgers.withSetAside().length > 0 || owners.some(({ candidates }) => candidates.length > 0);
    let room = NO_ROOM;
    for (const stream of this.line) {
      if (!(stream instanceof WorkerStream)) continue;
      if (!isPassingOver) return { hunger: "hungry" };
      const { credit, fedAtMs } = stream;
      turn.lookAgainAt(fedAtMs + UNFED_MS);
      const hunger = turn.nowMs >= fedAtMs + UNFED_MS ? "unfed" : "hungry";
      room = joinRooms(room, { hunger, bytes: credit.isEmpty ? undefined : credit.freeBytes });
    }
    return room;
  }
}
