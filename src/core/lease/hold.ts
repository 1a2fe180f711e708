import type { Policy } from "../policy.js";
import type { LeaseIdWriter } from "./lease-id.js";

/**
 * How likely a message is to crash its worker. It is a `suspect` once a lease on it has expired. A suspect's
 * `last-attempt` is the one after which it would be dead-lettered.
 */
export const RISKS = ["none", "suspect", "last-attempt"] as const;

export type Risk = (typeof RISKS)[number];

/**
 * - `settled`: its worker acked or nacked it, or took it to another stream.
 * - `expired`: its time ran out.
 * - `lost`: something else ended it, such as an operator or a Seek.
 * - `moved`: it lives on with another owner, where its stream's replica must claim it.
 */
export type LeaseEnd = "settled" | "expired" | "lost" | "moved";

/** The stream that a lease counts against. */
export interface Holder {
  readonly workerId: string;
  /** Whether anyone still wants to know when its leases end. */
  readonly isFollowed: boolean;
  readonly isClosed: boolean;
  /** How long its leases last under this policy. */
  leaseMs(policy: Policy): number;
  /** Called once for each hold, by `Hold.end`. */
  ended(hold: Hold, how: LeaseEnd, nowMs: number): void;
  /** Its worker has extended a lease. */
  extended(): void;
  /** The hold's size or risk has become known. */
  reweighed(hold: Hold, before: Weight): void;
}

export interface Weight {
  /** How many leases. */
  readonly count: number;
  readonly bytes: number;
  readonly risk: Risk;
}

/**
 * One lease's place on one stream, or the places of part of a run. The same hold stands whether the lease's partition is here, on another replica
 * or between owners. Whoever has it calls `end`, which is the only way for the place to come free.
 */
export class Hold implements Weight {
  private live = true;
  /** Whole, so that it takes no memory of its own. */
  readonly sinceMs: number;

  constructor(
    readonly holder: Holder,
    private size: number,
    private danger: Risk,
    nowMs: number,
    /** The lease's id, or what to make it from when it is asked for. */
    private readonly id: string | LeaseIdWriter,
    private readonly offset = 0,
    private readonly serial = 0,
    readonly count = 1,
  ) {
    this.sinceMs = Math.floor(nowMs);
  }

  /** For part of a run, a span. */
  get leaseId(): string {
    return typeof this.id === "string" ? this.id : this.id.write(this.offset, this.serial, this.count);
  }

  /** The id of each of its leases. */
  get leaseIds(): string[] {
    return typeof this.id === "string" ? [this.id] : this.id.writeEach(this.offset, this.serial, this.count);
  }

  get bytes(): number {
    return this.size;
  }

  get risk(): Risk {
    return this.danger;
  }

  get isLive(): boolean {
    return this.live;
  }

  /** For a lease that a worker brought along, of which only the id was known. */
  reweigh({ bytes, risk }: Omit<Weight, "count">): void {
    const before = { count: this.count, bytes: this.size, risk: this.danger };
    if (!this.live || (bytes <= before.bytes && risk === before.risk)) return;
    this.size = Math.max(bytes, before.bytes);
    this.danger = risk;
    this.holder.reweighed(this, before);
  }

  /** Only the first call counts. */
  end(how: LeaseEnd, nowMs: number): void {
    if (!this.live) return;
    this.live = false;
    this.holder.ended(this, how, nowMs);
  }
}
