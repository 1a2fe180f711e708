import type { Message } from "../message.js";

/** Heap that the bookkeeping takes on 64-bit V8, rounded up. */
export const COST_BYTES = {
  openMessage: 320,
  payload: 112,
  keyLine: 256,
  parkedOffset: 16,
  gap: 64,
} as const;

/** The memory that one queue's ledgers hold, or one of them. */
export class Usage {
  private bookkeeping = 0;
  private inherited = 0;
  private payloads = 0;

  /** A ledger's memory counts towards its queue's too. */
  constructor(private readonly queue?: Usage) {}

  /** What stays until its message finishes. */
  get bookkeepingBytes(): number {
    return this.bookkeeping;
  }

  /** The part of the bookkeeping that came with checkpoints, whether there was room for it or not. */
  get inheritedBytes(): number {
    return this.inherited;
  }

  /** The rest of the bookkeeping. */
  get addedBytes(): number {
    return this.bookkeeping - this.inherited;
  }

  /** What can be dropped and fetched again. A slab counts whole while any of it is held. */
  get payloadBytes(): number {
    return this.payloads;
  }

  /** Adds to the bookkeeping. A negative count gives back. */
  keep(bytes: number): void {
    this.bookkeeping += bytes;
    this.queue?.keep(bytes);
  }

  /** Marks that much of the bookkeeping as inherited. A negative count unmarks it. */
  inherit(bytes: number): void {
    this.inherited += bytes;
    this.queue?.inherit(bytes);
  }

  hold({ slab, bytes }: Message): void {
    this.addPayload(slab.holders++ === 0 ? COST_BYTES.payload + slab.bytes : COST_BYTES.payload);
    slab.heldBytes += bytes;
  }

  drop({ slab, bytes }: Message): void {
    this.addPayload(--slab.holders === 0 ? -COST_BYTES.payload - slab.bytes : -COST_BYTES.payload);
    slab.heldBytes -= bytes;
  }

  private addPayload(bytes: number): void {
    this.payloads += bytes;
    this.queue?.addPayload(bytes);
  }
}
