import type { Candidate } from "../partition/ready-messages.js";
import type { Loan } from "./credit.js";

/** A message that another owner has set aside. */
export type RemoteCandidate = Pick<Candidate, "bytes" | "risk" | "sinceMs" | "count"> & {
  /** A release that sets nothing aside gives a last attempt only to an empty stream. */
  readonly needsEmpty?: boolean;
};

/** What an owner has told of what it could give. */
export interface Offer {
  /** Plain messages. */
  readonly ready: number;
  readonly candidates: readonly RemoteCandidate[];
  /** Whether it has streams of its own. */
  readonly hasWorkers: boolean;
  /** The first release takes permits for its messages before anyone asks for them, and keeps them until then. */
  readonly holdsPermits?: boolean;
}

export const NO_OFFER: Offer = { ready: 0, candidates: [], hasWorkers: false };

/** An owner that has workers of its own gets this much for each local lease: enough to keep it moving if they stall. */
const SHARE_WITH_WORKERS = 1 / 16;
const MAX_OWED = 10_000;
/** After an ask for a set-aside message that brought none, the next waits this many times as long as that one took. */
const REST_FACTOR = 9;
const MIN_REST_MS = 20;
const MAX_REST_MS = 1000;

/** Another replica that owns partitions of the queue, as the scheduler sees it. */
export class OtherOwner {
  private offer = NO_OFFER;
  private partitions = 0;
  private due = 0;
  private restEndsMs = -Infinity;

  /** Plain messages, as last heard, less those asked for since. */
  get ready(): number {
    return this.offer.ready;
  }

  get candidates(): readonly RemoteCandidate[] {
    return this.offer.candidates;
  }

  get holdsPermits(): boolean {
    return this.offer.holdsPermits === true;
  }

  /** Its candidates are left alone until then. */
  get restsUntilMs(): number {
    return this.restEndsMs;
  }

  /** Leases that it is due, to make up for those that local partitions got. */
  get owed(): number {
    return this.due;
  }

  heard(offer: Offer): void {
    this.offer = offer;
    if (offer.ready === 0) this.due = 0;
  }

  assigned(partitions: number): void {
    this.partitions = partitions;
  }

  /** This replica's own partitions have given that many leases. */
  earn(localLeases: number, localPartitions: number): void {
    const share = this.offer.hasWorkers ? SHARE_WITH_WORKERS : this.partitions / Math.max(1, localPartitions);
    this.owe(localLeases * share);
  }

  owe(leases: number): void {
    this.due = Math.min(MAX_OWED, Math.max(0, this.due + leases));
  }

  askedForPlain(count: number): void {
    this.offer = { ...this.offer, ready: this.offer.ready - count };
    this.owe(-count);
  }

  askedFor({ risk }: RemoteCandidate, count: number): void {
    const candidates = this.offer.candidates.map((each) =>
      each.risk === risk ? { ...each, count: each.count - count } : each,
    );
    this.offer = { ...this.offer, candidates: candidates.filter((each) => each.count > 0) };
  }

  /** A loan has come back with no lease. Waiting for a permit wasted nothing, since every owner waits for those. */
  gaveNothing({ setAside, places }: Loan, lackedPermits: boolean, askedAtMs: number, nowMs: number): void {
    if (lackedPermits) this.owe(setAside === undefined ? places : 0);
    else if (setAside !== undefined)
      this.restEndsMs = nowMs + Math.min(MAX_REST_MS, Math.max(MIN_REST_MS, (nowMs - askedAtMs) * REST_FACTOR));
  }
}
