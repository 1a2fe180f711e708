import type { EncodedLease } from "../core/lease/lease.js";
import { contentBytes, type Header } from "../core/message.js";
import type { RawLease } from "../wire/raw-lease.js";
import { fromWireHeader } from "./wire.js";

/** A lease from another replica. Most are passed on to a worker as they came, and never decoded. */
export class RelayedLease implements EncodedLease {
  readonly id: string;
  readonly encoded: Uint8Array;
  readonly bytes: number;

  constructor(private readonly raw: RawLease) {
    this.id = raw.id;
    this.encoded = raw.encoded;
    this.bytes = raw.contentBytes ?? contentBytes(this);
  }

  get message(): EncodedLease["message"] {
    return this;
  }

  get topic(): string {
    return this.raw.whole.topic;
  }

  get partition(): number {
    return this.raw.whole.partition;
  }

  get attempt(): number {
    return this.raw.whole.attempt;
  }

  get durationMs(): number {
    return this.raw.durationMs;
  }

  get offset(): number {
    return Number(this.raw.whole.offset);
  }

  get timestampMs(): number {
    return Number(this.raw.whole.timestampMs);
  }

  get key(): Uint8Array | null {
    return this.raw.whole.key ?? null;
  }

  get value(): Uint8Array | null {
    return this.raw.value;
  }

  get headers(): Header[] {
    return this.raw.whole.headers.map(fromWireHeader);
  }
}
