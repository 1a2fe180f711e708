import type { Risk, Weight } from "../lease/hold.js";

export interface Bounds {
  readonly maxMessages: number;
  /** How many of those its worker cannot start at once. Default none. */
  readonly prefetch?: number;
  readonly maxBytes: number;
  /** Leases in all. Infinity for no limit. */
  readonly limit: number;
}

/** Part of a stream's credit, lent to another replica for one answer. */
export interface Loan {
  readonly places: number;
  readonly bytes: number;
  /** Whether the stream holds nothing, and is sure to stay so until the answer. */
  readonly isEmpty: boolean;
  /** Only a message that is set aside will do, of at most this risk. Undefined asks for plain ones. */
  readonly setAside: Risk | undefined;
}

/** A loan of few places has at least this much of the bytes, so that ordinary messages fit it. */
const MIN_LOAN_SHARE = 1 / 16;
/** How much of a queue's rate may wait at one worker. That hides a round trip, and is too little for a burst. */
const RATE_AHEAD_MS = 50;

/** What one stream may still hold. */
export class Credit {
  /** Places of its prefetch that a rate limit keeps empty. */
  private withheld = 0;
  private count = 0;
  private bytes = 0;
  private given = 0;
  private suspects = 0;
  private lastAttempts = 0;
  private readonly loans = new Map<object, Loan>();
  private lentPlaces = 0;
  private lentBytes = 0;
  private riskyLoans = 0;

  constructor(
    private readonly bounds: Bounds,
    /** Set at the replica that has been lent this credit, and sees nothing else of the stream. */
    private readonly asLoan?: Loan,
  ) {}

  static of(loan: Loan): Credit {
    return new Credit({ maxMessages: loan.places, maxBytes: loan.bytes, limit: loan.places }, loan);
  }

  get heldCount(): number {
    return this.count;
  }

  get heldBytes(): number {
    return this.bytes;
  }

  get givenCount(): number {
    return this.given;
  }

  get isLent(): boolean {
    return this.lentPlaces > 0;
  }

  /** Whether it has been given its `limit`. */
  get isSpent(): boolean {
    return this.given >= this.bounds.limit;
  }

  /** Whether it holds nothing at all, here or anywhere. */
  get isEmpty(): boolean {
    return this.count + this.lentPlaces === 0 && this.asLoan?.isEmpty !== false;
  }

  get freeBytes(): number {
    return this.bounds.maxBytes - this.bytes - this.lentBytes;
  }

  /** How many more leases it could take now. */
  get places(): number {
    const { maxMessages, limit } = this.bounds;
    if (this.freeBytes <= 0) return 0;
    return Math.max(0, Math.min(maxMessages - this.withheld - this.count, limit - this.given) - this.lentPlaces);
  }

  /** 0 for no limit. Leases that it has already stay. */
  followRate(perSecond: number): void {
    const { prefetch = 0 } = this.bounds;
    this.withheld = perSecond === 0 ? 0 : Math.max(0, prefetch - Math.floor((perSecond * RATE_AHEAD_MS) / 1000));
  }

  /** A message of any size may go alone. */
  fits(bytes: number): boolean {
    return bytes <= this.freeBytes || this.isEmpty;
  }

  fitsAll(count: number, bytes: number): boolean {
    return count <= this.places && bytes <= this.freeBytes;
  }

  /** A last attempt and another suspect never share a stream, so that neither can take the other with it. */
  accepts(risk: Risk): boolean {
    if (risk === "none") return true;
    if (this.lastAttempts + this.riskyLoans > 0) return false;
    const allowed = this.asLoan === undefined ? "last-attempt" : this.asLoan.setAside;
    if (risk === "suspect") return allowed === "suspect" || allowed === "last-attempt";
    return allowed === "last-attempt" && this.suspects === 0;
  }

  /** Counts a new lease. */
  spend(lease: Weight): void {
    this.given += lease.count;
    this.add(lease);
  }

  /** Counts a lease that the worker already has. */
  add(lease: Weight): void {
    this.tally(lease, 1);
  }

  remove(lease: Weight): void {
    this.tally(lease, -1);
  }

  isLentTo(owner: object): boolean {
    return this.loans.has(owner);
  }

  /** Sets places aside for an owner that has no loan of it, with a share of the bytes. */
  lend(owner: object, most: number, setAside: Risk | undefined): Loan {
    const { places: free, freeBytes } = this;
    const places = Math.min(most, free);
    const bytes =
      setAside === undefined ? Math.ceil(Math.max((freeBytes * places) / free, freeBytes * MIN_LOAN_SHARE)) : freeBytes;
    // Only a loan that has all of the bytes can promise that the stream stays empty.
    const loan = { places, bytes, setAside, isEmpty: this.isEmpty && bytes === freeBytes };
    this.loans.set(owner, loan);
    this.tallyLoan(loan, 1);
    return loan;
  }

  /** Ends an owner's loan, if it has one. */
  recall(owner: object): Loan | undefined {
    const loan = this.loans.get(owner);
    if (loan !== undefined && this.loans.delete(owner)) this.tallyLoan(loan, -1);
    return loan;
  }

  private tally({ count, bytes, risk }: Weight, sign: 1 | -1): void {
    this.count += sign * count;
    this.bytes += sign * bytes;
    if (risk === "suspect") this.suspects += sign;
    else if (risk === "last-attempt") this.lastAttempts += sign;
  }

  private tallyLoan({ places, bytes, setAside }: Loan, sign: 1 | -1): void {
    this.lentPlaces += sign * places;
    this.lentBytes += sign * bytes;
    if (setAside !== undefined && setAside !== "none") this.riskyLoans += sign;
  }
}
