import type { Content, Message } from "../message.js";
import type { Hold, Holder } from "./hold.js";
import type { LeaseIdWriter } from "./lease-id.js";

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

/** At least what its id, its topic and its message take. */
export function leaseBytes(lease: Lease): number {
  if (lease instanceof OwnLease) return lease.ids.maxLength + lease.topic.length + lease.message.bytes;
  return lease.encoded.length;
}

/** A stream, as a ledger sees it when it gives a lease. */
export interface Taker extends Holder {
  /** Whether it has a place, the bytes and room in its next response for a message of this size. */
  canTake(bytes: number): boolean;
  give(lease: Lease, hold: Hold): void;
}
