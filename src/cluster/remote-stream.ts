import type { Hold, LeaseEnd } from "../core/lease/hold.js";
import { type Grant, leasesOf } from "../core/lease/lease.js";
import type { Policy } from "../core/policy.js";
import { Credit } from "../core/scheduling/credit.js";
import { Outbox } from "../core/scheduling/outbox.js";
import type { Stream } from "../core/scheduling/stream.js";
import type { StreamLine } from "../core/scheduling/stream-line.js";
import type { AnswerOf, AskOf } from "./links/link.js";

type Ended = Required<AnswerOf<"ended">>;

const NO_CREDIT = new Credit({ maxMessages: 0, maxBytes: 0, limit: 0 });

/**
 * A worker's stream on another replica, as an owner sees it. Its only credit is that of the take being answered. The
 * other replica counts its leases, and is told here of each one's end.
 */
export class RemoteStream implements Stream {
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  /** Only its own replica sees all of its leases, and lends its credit with that in mind. */
  readonly isSilent = false;
  private lent = NO_CREDIT;
  private plain = true;
  private closed = false;
  private followed = true;
  private readonly outbox = new Outbox();
  private risks: NonNullable<AnswerOf<"given">["risks"]> = [];
  private news: Ended | undefined = undefined;

  constructor(
    readonly id: number,
    private worker: AskOf<"take" | "claim">,
    private readonly line: StreamLine,
    private readonly hasNews: (stream: RemoteStream) => void,
  ) {}

  get workerId(): string {
    return this.worker.workerId;
  }

  get releasesOnDisconnect(): boolean {
    return this.worker.releaseOnDisconnect;
  }

  get credit(): Credit {
    return this.lent;
  }

  get takesPlain(): boolean {
    return this.plain;
  }

  get isListening(): boolean {
    return !this.closed;
  }

  get isClosed(): boolean {
    return this.closed;
  }

  get isFollowed(): boolean {
    return this.followed;
  }

  get hasLeases(): boolean {
    return this.outbox.hasLeases;
  }

  leaseMs({ leaseMs, maxLeaseMs }: Policy): number {
    return Math.min(this.worker.isDefaultLease ? leaseMs : this.worker.leaseMs, maxLeaseMs);
  }

  /** A release that does not say what it `wants` takes suspects like any other message. */
  open(take: AskOf<"take">): void {
    const { count: places, bytes, empty: isEmpty, alone, wants = alone ? "last-attempt" : "suspect" } = take;
    this.worker = take;
    this.lent = Credit.of({ places, bytes, isEmpty, setAside: wants === "plain" ? undefined : wants });
    this.plain = take.wants === undefined ? !alone : wants === "plain";
    this.line.review(this);
  }

  /** Ends the take. */
  takeGiven(): { readonly grants: readonly Grant[]; readonly risks: AnswerOf<"given">["risks"] } {
    const { grants } = this.outbox.takeAll();
    const given = { grants: this.worker.takesRuns ? grants : leasesOf(grants), risks: this.risks };
    this.risks = [];
    this.lent = NO_CREDIT;
    this.line.review(this);
    return given;
  }

  /** What its replica has yet to be told of its leases. */
  takeNews(): Ended | undefined {
    const { news } = this;
    this.news = undefined;
    return news;
  }

  close(isFollowed: boolean): void {
    this.closed = true;
    this.followed = isFollowed;
    this.line.review(this);
  }

  canTake(bytes: number): boolean {
    return this.lent.places > 0 && this.lent.fits(bytes) && this.outbox.hasSpaceFor(bytes);
  }

  canTakeRun(count: number, bytes: number, labelBytes: number): boolean {
    return this.lent.fitsAll(count, bytes) && this.outbox.hasSpaceForRun(count, bytes, labelBytes);
  }

  give(grant: Grant, hold: Hold): void {
    if (hold.risk !== "none") this.risks.push([this.lent.givenCount, hold.risk]);
    this.lent.spend(hold);
    this.outbox.add(grant);
  }

  ended(hold: Hold, how: LeaseEnd): void {
    if (!this.followed) return;
    const { settled, lost, moved, unexpired } = this.tell();
    for (const leaseId of this.worker.takesRuns ? [hold.leaseId] : hold.leaseIds) {
      (how === "settled" ? settled : how === "moved" ? moved : lost).push(leaseId);
      if (how === "lost") unexpired.push(leaseId);
    }
  }

  extended(): void {
    if (this.followed) this.tell().extended = true;
  }

  reweighed({ leaseId, bytes, risk }: Hold): void {
    if (this.followed) this.tell().weights.push([leaseId, bytes, risk]);
  }

  private tell(): Ended {
    if (this.news === undefined) {
      this.news = {
        kind: "ended",
        stream: this.id,
        settled: [],
        lost: [],
        moved: [],
        unexpired: [],
        weights: [],
        extended: false,
      };
      this.hasNews(this);
    }
    return this.news;
  }
}
