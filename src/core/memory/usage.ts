import type { Message } from "../message.js";

/** Heap that the bookkeeping takes on 64-bit V8, rounded up. */
export const COST_BYTES = {
  entry: 320,
  message: 112,
  keyLine: 256,
  parkedOffset: 16,
  gap: 64,
} as const;

/** The memory that one queue holds. */
export class Usage {
  /** Bookkeeping, which stays until its message finishes. */
  fixedBytes = 0;
  /** Payloads, which can be dropped and fetched again. A slab counts whole while any of it is held. */
  payloadBytes = 0;

  get totalBytes(): number {
    return this.fixedBytes + this.payloadBytes;
  }

  hold({ slab, bytes }: Message): void {
    this.payloadBytes += slab.holders++ === 0 ? COST_BYTES.message + slab.bytes : COST_BYTES.message;
    slab.heldBytes += bytes;
  }

  drop({ slab, bytes }: Message): void {
    this.payloadBytes -= --slab.holders === 0 ? COST_BYTES.message + slab.bytes : COST_BYTES.message;
    slab.heldBytes -= bytes;
  }
}
