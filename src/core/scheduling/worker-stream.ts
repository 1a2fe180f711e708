import { Hold, type LeaseEnd, type Weight } from "../lease/hold.js";
import type { Grant } from "../lease/lease.js";
import type { Policy } from "../policy.js";
import { type Bounds, Credit } from "./credit.js";
import { type Delivery, Outbox } from "./outbox.js";
import { type Purpose, Reservation } from "./reservation.js";
import type { Stream } from "./stream.js";
import type { StreamLine } from "./stream-line.js";

export interface StreamOptions extends Bounds {
  readonly workerId: string;
  /** Default: the queue's lease, as it is at each grant. */
  readonly leaseMs: number | undefined;
  readonly releaseOnDisconnect: boolean;
}

/** What a stream tells its queue, and asks of it. */
export interface StreamHost {
  /** A server that is stopping follows the leases of streams that have ended, to wait for them. */
  isStopping(): boolean;
  /** There is something to send, or a reason to end. */
  hasNews(): void;
}

export const MAX_SILENT_ROUNDS = 3;

/** A worker's stream that ends at this replica. */
export class WorkerStream implements Stream {
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  readonly credit: Credit;
  private readonly outbox = new Outbox();
  private readonly reservation = new Reservation();
  private listening = false;
  private closed = false;
  private rounds = 0;
  /** Leases given from this time on belong to the next round. */
  private roundFromMs = -Infinity;
  private givenAtMs = -Infinity;

  constructor(
    readonly options: StreamOptions,
    private readonly line: StreamLine,
    private readonly host: StreamHost,
  ) {
    this.credit = new Credit(options);
  }

  get workerId(): string {
    return this.options.workerId;
  }

  get isClosed(): boolean {
    return this.closed;
  }

  get isFollowed(): boolean {
    return !this.closed || this.host.isStopping();
  }

  get isListening(): boolean {
    return this.listening && !this.closed && this.rounds < MAX_SILENT_ROUNDS;
  }

  /** Rounds of expiry since it last settled anything. */
  get silentRounds(): number {
    return this.rounds;
  }

  get isSilent(): boolean {
    return this.rounds > 0;
  }

  get takesPlain(): boolean {
    return this.reservation.purpose === undefined;
  }

  get reserved(): Pick<Reservation, "purpose" | "untilMs" | "availableAtMs"> {
    return this.reservation;
  }

  get hasNews(): boolean {
    return this.outbox.hasNews;
  }

  /** When it was last given a lease. */
  get fedAtMs(): number {
    return this.givenAtMs;
  }

  leaseMs({ leaseMs, maxLeaseMs }: Policy): number {
    return Math.min(this.options.leaseMs ?? leaseMs, maxLeaseMs);
  }

  listen(listening: boolean): void {
    this.listening = listening;
    this.line.review(this);
  }

  followRate(perSecond: number): void {
    this.credit.followRate(perSecond);
    this.line.review(this);
  }

  /** Its leases live on. Returns those that were never sent. */
  close(): readonly Grant[] {
    this.closed = true;
    this.line.review(this);
    return this.outbox.takeAll().grants;
  }

  /** With no purpose, it is refilled again. */
  reserve(purpose: Purpose | undefined, nowMs: number): void {
    if (purpose === undefined) this.reservation.end(nowMs);
    else this.reservation.start(purpose, nowMs);
    this.line.review(this);
  }

  canTake(bytes: number): boolean {
    return this.credit.places > 0 && this.credit.fits(bytes) && this.outbox.hasSpaceFor(bytes);
  }

  canTakeRun(count: number, bytes: number, labelBytes: number): boolean {
    return this.credit.fitsAll(count, bytes) && this.outbox.hasSpaceForRun(count, bytes, labelBytes);
  }

  /** The caller then has the line review it, once for all that it gives. */
  give(grant: Grant, hold: Hold): void {
    if (hold.risk === "last-attempt" && this.credit.isEmpty) this.reservation.start({ kind: "alone" }, hold.sinceMs);
    else if (this.reservation.purpose?.kind !== "alone") this.reservation.end(hold.sinceMs);
    if (!this.outbox.hasLeases) this.host.hasNews();
    this.givenAtMs = hold.sinceMs;
    this.credit.spend(hold);
    this.outbox.add(grant);
  }

  /** Counts a lease that the worker has from an earlier stream. */
  bringAlong(leaseId: string, nowMs: number): Hold {
    const hold = new Hold(this, 0, "none", nowMs, leaseId);
    this.credit.add(hold);
    this.line.review(this);
    return hold;
  }

  /** Another owner has answered, or never will. */
  recall(owner: object): ReturnType<Credit["recall"]> {
    const loan = this.credit.recall(owner);
    this.line.review(this);
    // A stream that is waiting to end needs to hear of it.
    if (!this.closed) this.host.hasNews();
    return loan;
  }

  ended(hold: Hold, how: LeaseEnd, nowMs: number): void {
    this.credit.remove(hold);
    if (hold.risk === "last-attempt" && this.reservation.purpose?.kind === "alone") this.reservation.end(nowMs);
    if (how === "settled") this.rounds = 0;
    // Leases that were given together and expire together make one round.
    else if (how === "expired" && hold.sinceMs >= this.roundFromMs) {
      this.rounds++;
      this.roundFromMs = Math.floor(nowMs);
    }
    if (how === "expired") this.line.sendToBack(this);
    else this.line.review(this);
    if (this.closed || how === "settled" || how === "moved") return;
    this.outbox.addLost(hold.leaseId);
    this.host.hasNews();
  }

  extended(): void {
    this.rounds = 0;
    this.line.review(this);
  }

  reweighed(hold: Hold, before: Weight): void {
    this.credit.remove(before);
    this.credit.add(hold);
    this.line.review(this);
  }

  takeDelivery(): Delivery {
    return this.outbox.takeDelivery();
  }
}
