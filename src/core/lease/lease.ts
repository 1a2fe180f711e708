import type { Content, Message } from "../message.js";
import type { Hold, Holder } from "./hold.js";
import type { LeaseIdWriter } from "./lease-id.js";
import { Run } from "./run.js";

/** What a worker is sent. */
interface LeaseParts {
  readonly id: string;
  readonly topic: string;
  readonly partition: number;
  readonly message: Content & Pick<Message, "offset" | "timestampMs" | "bytes">;
  readonly attempt: number;
  readonly durationMs: number;
}

/** A lease from another replica, with all of it as it is sent. Its other parts may be slow to get. */
export interface EncodedLease extends LeaseParts {
  readonly encoded: Uint8Array;
}

export type Lease = OwnLease | EncodedLease;

/** A lease that this server gave. Most are encoded without their id ever becoming a string. */
export class OwnLease implements LeaseParts {
  constructor(
    readonly ids: LeaseIdWriter,
    readonly serial: number,
    readonly topic: string,
    readonly partition: number,
    readonly message: Message,
    readonly attempt: number,
    readonly durationMs: number,
  ) {}

  get id(): string {
    return this.ids.write(this.message.offset, this.serial);
  }
}

/** What a stream is given at one time. */
export type Grant = Lease | Run;

/** For a worker or a replica that takes no runs. The leases of a run keep its whole fetch alive. */
export function leasesOf(grants: readonly Grant[]): Lease[] {
  const leases: Lease[] = [];
  for (const grant of grants) {
    if (grant instanceof Run) {
      const { ids, topic, partition, stretch, from, to, durationMs } = grant;
      for (const message of stretch.view(from, to))
        leases.push(new OwnLease(ids, 1, topic, partition, message, 1, durationMs));
    } else leases.push(grant);
  }
  return leases;
}

/** They have been copied, and will not be read again. */
export function noteSent(grants: readonly Grant[]): void {
  for (const grant of grants) if (grant instanceof Run) grant.sent();
}

export interface SortedGrants {
  readonly leases: readonly Lease[];
  readonly runs: readonly Run[];
}

/** Takes the runs apart from the single leases. */
export function sortGrants(grants: readonly Grant[]): SortedGrants {
  const sorted = { leases: [] as Lease[], runs: [] as Run[] };
  for (const grant of grants) {
    if (grant instanceof Run) sorted.runs.push(grant);
    else sorted.leases.push(grant);
  }
  return sorted;
}

/** At least what its id, its topic and its message take. */
export function leaseBytes(lease: Lease): number {
  if (lease instanceof OwnLease) return lease.ids.maxLength + lease.topic.length + lease.message.bytes;
  return lease.encoded.length;
}

/** A stream, as a ledger sees it when it gives a lease. */
export interface Taker extends Holder {
  /** Whether it has a place, the bytes and room in its next response for a message of this size. */
  canTake(bytes: number): boolean;
  /** The same for several, of `bytes` in all. The id and the topic of each take `labelBytes`. */
  canTakeRun(count: number, bytes: number, labelBytes: number): boolean;
  /** A run's hold only gives its weight. Its parts end as holds of their own. */
  give(grant: Grant, hold: Hold): void;
}
