import { type Content, contentBytes, type Header, type Message, type Slab } from "./message.js";

/** A message that is made from its parts, and is its own slab. */
export class PlainMessage implements Message {
  readonly key: Uint8Array | null;
  readonly value: Uint8Array | null;
  readonly headers: readonly Header[];
  readonly bytes: number;
  readonly slab: Slab;

  constructor(
    readonly offset: number,
    readonly timestampMs: number,
    content: Content,
  ) {
    this.key = content.key;
    this.value = content.value;
    this.headers = content.headers;
    this.bytes = contentBytes(content);
    this.slab = { bytes: this.bytes, holders: 0, heldBytes: 0 };
  }

  keyText(): string | null {
    return this.key && Buffer.from(this.key).toString("latin1");
  }

  lastHeader(name: string): Uint8Array | null | undefined {
    return this.headers.findLast(({ key }) => key === name)?.value;
  }

  detach(): Message {
    return new PlainMessage(this.offset, this.timestampMs, this);
  }
}
