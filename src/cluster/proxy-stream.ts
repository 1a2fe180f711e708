import type { Lease } from "../core/lease/lease.js";
import { Stream } from "../core/lease/stream.js";
import type { AskOf } from "./links/link.js";

/** Stands at an owner for a worker's stream on another replica. Its only credit is that of the take being answered. */
export class ProxyStream extends Stream {
  override readonly isProxy = true;
  /** What the borrower has yet to be told. */
  settled: string[] = [];
  lost: string[] = [];
  moved: string[] = [];
  /** The size of a message that did not fit the take. */
  neededBytes = 0;
  private byteCredit = 0;
  private wasEmpty = false;

  constructor(
    readonly id: number,
    { workerId, leaseMs, releaseOnDisconnect }: AskOf<"take" | "claim">,
    private readonly changed: Set<ProxyStream>,
  ) {
    super({ workerId, leaseMs, releaseOnDisconnect, maxMessages: Infinity, maxBytes: Infinity, limit: 0 });
  }

  override get freeBytes(): number {
    return this.byteCredit;
  }

  override get isEmpty(): boolean {
    return this.wasEmpty;
  }

  openCredit({ count, bytes, empty }: AskOf<"take">): void {
    this.options = { ...this.options, limit: this.granted + count };
    this.byteCredit = bytes;
    this.wasEmpty = empty;
    this.neededBytes = 0;
    // The borrower counts the rounds, since only it sees all of the stream's leases.
    this.silentRounds = 0;
  }

  override fits(bytes: number): boolean {
    const fits = super.fits(bytes);
    this.neededBytes = this.outOfBytes ? bytes : 0;
    return fits;
  }

  override give(lease: Lease): void {
    super.give(lease);
    this.byteCredit -= lease.message.bytes;
    this.wasEmpty = false;
  }

  override tellLost(leaseId: string): void {
    this.lost.push(leaseId);
    this.changed.add(this);
  }

  /** Hands a lease back to the borrower to claim elsewhere, so that claims never pass along a chain. */
  bounce(leaseId: string): void {
    this.heldBytes -= this.away.get(leaseId)?.bytes ?? 0;
    this.away.delete(leaseId);
    this.moved.push(leaseId);
    this.changed.add(this);
  }

  protected override freed(lease: { readonly leaseId: string }, bytes: number): void {
    super.freed(lease, bytes);
    if (!this.followed) return;
    this.settled.push(lease.leaseId);
    this.changed.add(this);
  }
}
