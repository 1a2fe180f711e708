import { type Lease, leaseBytes } from "../lease/lease.js";

/** What one response carries. */
export interface Delivery {
  readonly leases: readonly Lease[];
  readonly lostLeaseIds: readonly string[];
}

/** Keeps a response under gRPC's usual 4 MiB, even as JSON, where bytes grow by a third. */
export const MAX_DELIVERY_BYTES = 2.5 * 1024 * 1024;
/** What a lease adds to a response beyond its message, its id and its topic. */
const LEASE_FRAME_BYTES = 128;

/** What one stream is about to be sent. */
export class Outbox {
  private leases: Lease[] = [];
  private readonly lostLeaseIds: string[] = [];
  private bytes = 0;

  get hasLeases(): boolean {
    return this.leases.length > 0;
  }

  get hasNews(): boolean {
    return this.leases.length > 0 || this.lostLeaseIds.length > 0;
  }

  hasSpaceFor(bytes: number): boolean {
    return this.leases.length === 0 || this.bytes + bytes <= MAX_DELIVERY_BYTES;
  }

  add(lease: Lease): void {
    this.leases.push(lease);
    this.bytes += deliveryBytes(lease);
  }

  addLost(leaseId: string): void {
    this.lostLeaseIds.push(leaseId);
  }

  takeDelivery(): Delivery {
    // Only leases from several replicas at once can add up to more than one response.
    let bytes = 0;
    const over =
      this.bytes <= MAX_DELIVERY_BYTES
        ? -1
        : this.leases.findIndex((lease) => {
            bytes += deliveryBytes(lease);
            return bytes > MAX_DELIVERY_BYTES;
          });
    const rest = over < 0 ? [] : this.leases.splice(Math.max(1, over));
    const delivery = { leases: this.leases, lostLeaseIds: rest.length === 0 ? this.lostLeaseIds.splice(0) : [] };
    this.leases = rest;
    this.bytes = rest.reduce((sum, lease) => sum + deliveryBytes(lease), 0);
    return delivery;
  }

  /** Everything that has not been sent, however much. */
  takeAll(): Delivery {
    this.bytes = 0;
    return this.takeDelivery();
  }
}

function deliveryBytes(lease: Lease): number {
  return leaseBytes(lease) + LEASE_FRAME_BYTES;
}
