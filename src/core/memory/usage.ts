import type { Message } from "../message.js";

/** Heap that the bookkeeping takes on 64-bit V8, rounded up. */
export const COST_BYTES = {
  openMessage: 320,
  payload: 112,
  keyLine: 256,
  /** A message that has been shrunk: its row, its edges among the finished offsets, and its place in its key's line. */
  row: 64,
  errorText: 96,
  gap: 64,
} as const;

/** The memory that one queue's ledgers hold, or one of them. */
export class Usage {
  private bookkeeping = 0;
  private inherited = 0;
  private rows = 0;
  private payloads = 0;

  /** A ledger's memory counts towards its queue's too. */
  constructor(private queue?: Usage) {}

  /** What stays until its message finishes. */
  get bookkeepingBytes(): number {
    return this.bookkeeping;
  }

  /** The part of the bookkeeping that came with checkpoints, and cannot finish until it has been read. */
  get inheritedBytes(): number {
    return this.inherited;
  }

  /** The rest of the bookkeeping. */
  get addedBytes(): number {
    return this.bookkeeping - this.inherited;
  }

  /** The part of the bookkeeping that is as small as it can be. */
  get rowBytes(): number {
    return this.rows;
  }

  /** What can be dropped and fetched again. A slab counts whole while any of it is held. */
  get payloadBytes(): number {
    return this.payloads;
  }

  /** From now on it counts towards that queue's. It must hold no payload yet. */
  joinQueue(queue: Usage): void {
    this.queue = queue;
    queue.keep(this.bookkeeping - this.rows);
    queue.keepRows(this.rows);
    queue.inherit(this.inherited);
  }

  /** Like `keep`, for rows. */
  keepRows(bytes: number): void {
    this.bookkeeping += bytes;
    this.rows += bytes;
    this.queue?.keepRows(bytes);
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

  hold({ slab, bytes }: Pick<Message, "slab" | "bytes">): void {
    this.addPayload(slab.holders++ === 0 ? COST_BYTES.payload + slab.bytes : COST_BYTES.payload);
    slab.heldBytes += bytes;
  }

  drop({ slab, bytes }: Pick<Message, "slab" | "bytes">): void {
    this.addPayload(--slab.holders === 0 ? -COST_BYTES.payload - slab.bytes : -COST_BYTES.payload);
    slab.heldBytes -= bytes;
  }

  private addPayload(bytes: number): void {
    this.payloads += bytes;
    this.queue?.addPayload(bytes);
  }
}
