export interface Header {
  readonly key: string;
  readonly value: Uint8Array | null;
  /** The key's exact bytes, only when they are not UTF-8. */
  readonly rawKey?: Uint8Array | undefined;
}

/** What a producer wrote. Null and empty are different. */
export interface Content {
  readonly key: Uint8Array | null;
  readonly value: Uint8Array | null;
  readonly headers: readonly Header[];
}

/** Memory that several messages share. Holding any one of them keeps all of it alive. */
export interface Slab {
  readonly bytes: number;
  /** How many messages of it are held. Kept by `Usage`. */
  holders: number;
  /** Their `bytes` together. Kept by `Usage`. */
  heldBytes: number;
}

export interface Message extends Content {
  readonly offset: number;
  readonly timestampMs: number;
  /** As `contentBytes` gives it. */
  readonly bytes: number;
  readonly slab: Slab;
  /** The key with one character for each byte, so that keys compare as bytes. */
  keyText(): string | null;
  /** The value of the last header with this name, which must be ASCII. Undefined if there is none. */
  lastHeader(name: string): Uint8Array | null | undefined;
  /** The same message in a slab of its own. */
  detach(): Message;
}

/** A stretch of the log. Offsets below `nextOffset` that it has no message for do not exist. */
export interface Batch {
  readonly messages: readonly Message[];
  readonly nextOffset: number;
  /** It has no messages, and stands for offsets that Kafka has removed. */
  readonly isLost?: boolean | undefined;
}

/** Counted for each header beside its key and value, so that empty headers are not free. */
export const HEADER_BYTES = 8;

/** The size that a worker's `max_bytes` is charged for a message. */
export function contentBytes({ key, value, headers }: Content): number {
  let bytes = (key?.length ?? 0) + (value?.length ?? 0);
  for (const header of headers) {
    bytes += HEADER_BYTES + (header.rawKey?.length ?? Buffer.byteLength(header.key)) + (header.value?.length ?? 0);
  }
  return bytes;
}
