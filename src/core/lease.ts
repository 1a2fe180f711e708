import type { LeaseIdWriter } from "./lease-id.js";
import type { Content, Message } from "./message.js";

/** What a worker is sent. */
export interface Lease {
  readonly id: string;
  readonly topic: string;
  readonly partition: number;
  readonly message: Content & Pick<Message, "offset" | "timestampMs" | "bytes">;
  readonly attempt: number;
  readonly durationMs: number;
}

/** A lease that this server gave. Most are encoded without their id ever becoming a string. */
export class OwnLease implements Lease {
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

export function maxIdLength(lease: Lease): number {
  return lease instanceof OwnLease ? lease.ids.maxLength : lease.id.length;
}
