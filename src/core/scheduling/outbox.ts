import { type Grant, leaseBytes } from "../lease/lease.js";
import { Run } from "../lease/run.js";

/** What one response carries. */
export interface Delivery {
  readonly grants: readonly Grant[];
  readonly lostLeaseIds: readonly string[];
}

/** Keeps a response under gRPC's usual 4 MiB, even as JSON, where bytes grow by a third. */
export const MAX_DELIVERY_BYTES = 2.5 * 1024 * 1024;
/** What a lease adds to a response beyond its message, its id and its topic. */
const LEASE_FRAME_BYTES = 128;

/** What one stream is about to be sent. */
export class Outbox {
  private grants: Grant[] = [];
  private readonly lostLeaseIds: string[] = [];
  private bytes = 0;

  get hasLeases(): boolean {
    return this.grants.length > 0;
  }

  get hasNews(): boolean {
    return this.grants.length > 0 || this.lostLeaseIds.length > 0;
  }

  hasSpaceFor(bytes: number): boolean {
    return this.grants.length === 0 || this.bytes + bytes <= MAX_DELIVERY_BYTES;
  }

  hasSpaceForRun(count: number, bytes: number, labelBytes: number): boolean {
    return this.bytes + runBytes(count, bytes, labelBytes) <= MAX_DELIVERY_BYTES;
  }

  add(grant: Grant): void {
    this.grants.push(grant);
    this.bytes += deliveryBytes(grant);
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
        : this.grants.findIndex((grant) => {
            bytes += deliveryBytes(grant);
            return bytes > MAX_DELIVERY_BYTES;
          });
    const rest = over < 0 ? [] : this.grants.splice(Math.max(1, over));
    const delivery = { grants: this.grants, lostLeaseIds: rest.length === 0 ? this.lostLeaseIds.splice(0) : [] };
    this.grants = rest;
    this.bytes = rest.reduce((sum, grant) => sum + deliveryBytes(grant), 0);
    return delivery;
  }

  /** Everything that has not been sent, however much. */
  takeAll(): Delivery {
    this.bytes = 0;
    return this.takeDelivery();
  }
}

/** A run may be sent as single leases. */
function deliveryBytes(grant: Grant): number {
  if (!(grant instanceof Run)) return leaseBytes(grant) + LEASE_FRAME_BYTES;
  return runBytes(grant.count, grant.bytes, grant.ids.maxLength + grant.topic.length);
}

function runBytes(count: number, bytes: number, labelBytes: number): number {
  return bytes + count * (labelBytes + LEASE_FRAME_BYTES);
}
