import type { Ranked } from "../collections/heap.js";
import type { Entry } from "../partition/entry.js";
import { type Lease, leaseBytes } from "./lease.js";

export interface StreamOptions {
  readonly workerId: string;
  readonly maxMessages: number;
  readonly maxBytes: number;
  readonly leaseMs: number;
  /** Leases in all. Infinity for no limit. */
  readonly limit: number;
  readonly releaseOnDisconnect: boolean;
}

/** What one response carries. */
export interface Delivery {
  readonly leases: readonly Lease[];
  readonly lostLeaseIds: readonly string[];
}

/** A lease that counts against a stream although no ledger here has it. */
export interface Away {
  readonly bytes: number;
  readonly leasedAtMs: number;
}

/** Keeps a response under gRPC's usual 4 MiB, even as JSON, where bytes grow by a third. */
export const MAX_DELIVERY_BYTES = 2.5 * 1024 * 1024;
/** What a lease adds to a response beyond its message, its id and its topic. */
const LEASE_FRAME_BYTES = 128;
export const MAX_SILENT_ROUNDS = 3;

/** One worker's credit, and what it is about to be sent. */
export class Stream implements Ranked {
  /** Whether it only stands for a stream on another replica. */
  readonly isProxy: boolean = false;
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  /** How many entries it holds. Each names it as its `holder`, and has `isHeld` set. */
  held = 0;
  /** By lease id. */
  readonly away = new Map<string, Away>();
  /** Of `held` and `away` together. */
  heldBytes = 0;
  /** Credit that has been offered to other replicas, and not yet answered. */
  reserved = 0;
  reservedBytes = 0;
  granted = 0;
  /** Whether a response could be written now. A worker that does not read is given nothing. */
  listening = false;
  closed = false;
  /** Whether its leases are still kept track of. That ends when it closes, unless its server is stopping. */
  followed = true;
  /** The lease of a message that must run alone, for as long as this stream holds it. */
  alone: string | undefined;
  /** Not refilled, to make room for such a message. */
  clearing = false;
  /** Whether the last message that it was offered was too large for what is left of `maxBytes`. */
  outOfBytes = false;
  /** How many other replicas have a message that waits for it to have more bytes free. */
  savingFor = 0;
  /** Rounds of expiry since it last settled anything. */
  silentRounds = 0;
  /** Leases given from this time on belong to the next round. */
  private roundFromMs = -Infinity;
  private leases: Lease[] = [];
  private lostLeaseIds: string[] = [];
  private deliveryBytes = 0;

  constructor(public options: StreamOptions) {}

  /** The places that are taken. */
  get load(): number {
    return this.held + this.away.size + this.reserved;
  }

  get freeBytes(): number {
    return this.options.maxBytes - this.heldBytes - this.reservedBytes;
  }

  /** Whether it is at its bounds. */
  get isFull(): boolean {
    return this.load >= this.options.maxMessages || this.freeBytes <= 0 || this.alone !== undefined;
  }

  /** Whether it holds nothing at all, here or anywhere. */
  get isEmpty(): boolean {
    return this.load === 0;
  }

  get wantsMore(): boolean {
    return !this.closed && this.granted + this.reserved < this.options.limit && this.silentRounds < MAX_SILENT_ROUNDS;
  }

  get hasLeases(): boolean {
    return this.leases.length > 0;
  }

  get hasNews(): boolean {
    return this.leases.length > 0 || this.lostLeaseIds.length > 0;
  }

  fits(bytes: number): boolean {
    this.outOfBytes = bytes > this.freeBytes && !this.isEmpty;
    return !this.outOfBytes && (this.leases.length === 0 || this.deliveryBytes + bytes <= MAX_DELIVERY_BYTES);
  }

  /** Adds a new lease to the next delivery. `hold` or `holdAway` counts it. */
  give(lease: Lease): void {
    this.granted++;
    this.leases.push(lease);
    this.deliveryBytes += deliveryBytes(lease);
  }

  hold(entry: Entry): void {
    this.held++;
    entry.isHeld = true;
    this.heldBytes += entry.leasedBytes;
  }

  holdAway(leaseId: string, away: Away): void {
    this.heldBytes += away.bytes - (this.away.get(leaseId)?.bytes ?? 0);
    this.away.set(leaseId, away);
  }

  /** Returns whether it still held the entry. */
  free(entry: Entry): boolean {
    if (!entry.isHeld) return false;
    entry.isHeld = false;
    this.held--;
    this.freed(entry, entry.leasedBytes);
    return true;
  }

  freeAway(leaseId: string): void {
    const away = this.away.get(leaseId);
    if (away !== undefined && this.away.delete(leaseId)) this.freed({ leaseId }, away.bytes);
  }

  /** Counts an `away` lease by its entry from now on. */
  bringBack(entry: Entry): void {
    this.heldBytes -= this.away.get(entry.leaseId)?.bytes ?? 0;
    this.away.delete(entry.leaseId);
    this.hold(entry);
  }

  /** Goes on counting a lease whose ledger is closing. */
  moveAway(entry: Entry): Away {
    const away = { bytes: entry.leasedBytes, leasedAtMs: entry.leasedAtMs };
    entry.isHeld = false;
    this.held--;
    this.away.set(entry.leaseId, away);
    return away;
  }

  tellLost(leaseId: string): void {
    if (!this.closed) this.lostLeaseIds.push(leaseId);
  }

  /** Leases that were given together and expire together make one round. */
  noteExpiry(leasedAtMs: number, nowMs: number): void {
    if (leasedAtMs < this.roundFromMs) return;
    this.silentRounds++;
    this.roundFromMs = nowMs;
  }

  takeDelivery(): Delivery {
    // Only leases from several replicas at once can add up to more than one response.
    let bytes = 0;
    const over =
      this.deliveryBytes <= MAX_DELIVERY_BYTES
        ? -1
        : this.leases.findIndex((lease) => {
            bytes += deliveryBytes(lease);
            return bytes > MAX_DELIVERY_BYTES;
          });
    const rest = over < 0 ? [] : this.leases.splice(Math.max(1, over));
    const delivery = { leases: this.leases, lostLeaseIds: rest.length === 0 ? this.lostLeaseIds.splice(0) : [] };
    this.leases = rest;
    this.deliveryBytes = rest.reduce((sum, lease) => sum + deliveryBytes(lease), 0);
    return delivery;
  }

  /** Everything that has not been sent, however much. */
  takeAll(): Delivery {
    this.deliveryBytes = 0;
    return this.takeDelivery();
  }

  protected freed(lease: { readonly leaseId: string }, bytes: number): void {
    this.heldBytes -= bytes;
    this.outOfBytes = false;
    if (this.alone !== undefined && this.alone === lease.leaseId) this.alone = undefined;
  }
}

function deliveryBytes(lease: Lease): number {
  return leaseBytes(lease) + LEASE_FRAME_BYTES;
}
