import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";
import type { Ordering } from "../policy.js";
import { type DeadLetterNote, encodeDeadLetterNotes } from "./dead-letter-notes.js";
import { decodeFinished, encodeFinished } from "./finished-codec.js";
import { decodeTrailer, encodeTrailer, type Trailer } from "./trailer.js";

/** Kafka's default `offset.metadata.max.bytes`. */
export const MAX_CHECKPOINT_CHARS = 4096;
/** Under this there is no room for a useful checkpoint. */
export const MIN_CHECKPOINT_CHARS = 160;

/**
 * The newest format that this release reads. Each member tells its group, and none may write a format above the
 * assignment's `checkpointFormat`, which is the lowest of those.
 */
export const NEWEST_CHECKPOINT_FORMAT = 1;

const PREFIX = "sublet1:";
const PADDING = ".";
const CRC_BYTES = 4;
/** The most that everything but the finished set and the notes takes. */
const FRAME_BYTES = 64;
const MAX_RANGE_BYTES = 13;
/** About what a note takes. */
const NOTE_BYTES = 8;
/** The length before the dead-letter notes, and rounding in base64. */
const DEAD_LETTER_FRAME_BYTES = 4;

const HAS_EXPIRED = 1;
const HAS_WAIT = 2;
const HAS_LEASE = 4;

/** Tells leases of the same offset apart across owners, and across lives of the partition. */
export interface Lineage {
  /** Random. It changes when offsets stop meaning what they meant. */
  readonly epoch: number;
  /** Goes up by one each time a server takes the partition. */
  readonly term: number;
  /** Kafka's id of the topic, as base64url. */
  readonly topicId: string;
}

/** What is remembered of an open message. */
export interface Note {
  readonly offset: number;
  readonly attempts: number;
  readonly hasExpired: boolean;
  /** From `writtenAtMs` to its retry time, or to the end of its lease. 0 for neither. */
  readonly waitMs: number;
  readonly lease?: { readonly term: number; readonly serial: number; readonly ageMs: number } | undefined;
}

/** Stands in for leases that are not listed: any open offset below `belowOffset` may have one. */
export interface LeaseRange {
  readonly belowOffset: number;
  readonly waitMs: number;
  /** Set if each such lease is the first that was given on its message in this term. Its id is then known. */
  readonly firstLeaseTerm?: number | undefined;
}

export interface Checkpoint extends Lineage {
  /** Wall-clock time, in milliseconds since 1970. */
  readonly writtenAtMs: number;
  /** As in OffsetSet. The first is the committed offset. */
  readonly edges: readonly number[];
  /** The most important first, since the rest are dropped when room runs out. */
  readonly notes: readonly Note[];
  readonly leaseRange?: LeaseRange | undefined;
  /** The order that the live leases keep. Undefined with none, and from a release that does not say. */
  readonly leaseOrdering?: Ordering | undefined;
  readonly deadLetters?: readonly DeadLetterNote[] | undefined;
  /** With none, the two fields above are not stored. */
  readonly trailer?: Trailer | undefined;
}

export interface EncodedCheckpoint {
  readonly text: string;
  /** Finishes at and above this offset did not fit. Infinity unless the limit fell after they were admitted. */
  readonly completeBelow: number;
}

/** How many bytes the finished set may take in a checkpoint of `maxChars`. */
export function finishedRoomBytes(maxChars: number): number {
  return Math.floor(((maxChars - PREFIX.length) * 3) / 4) - FRAME_BYTES;
}

/** Lengthens a checkpoint without changing it, to find out whether Kafka takes that length. */
export function padCheckpoint(text: string, chars: number): string {
  return text.padEnd(chars, PADDING);
}

/** The format is in docs/stored-formats.md. The text is never longer than `maxChars`. */
export function encodeCheckpoint(checkpoint: Checkpoint, maxChars: number): EncodedCheckpoint {
  const base = checkpoint.edges[0] as number;
  const roomBytes = finishedRoomBytes(maxChars);
  const finished = encodeFinished(checkpoint.edges, roomBytes);
  const topicId = Buffer.from(checkpoint.topicId, "base64url");

  const out: number[] = [];
  for (const value of [checkpoint.epoch, checkpoint.term, base, checkpoint.writtenAtMs]) writeVarint(out, value);
  writeVarint(out, topicId.length);
  out.push(...topicId);
  writeVarint(out, finished.bytes.length);
  out.push(...finished.bytes);
  // The frame is seldom as long as it can be, and the trailer lives on the difference. Finishes never make way for it.
  const spareBytes = (trailer: string): number =>
    Math.floor(((maxChars - PREFIX.length - trailer.length) * 3) / 4) - out.length - MAX_RANGE_BYTES - CRC_BYTES;
  const writeTrailer = fitTrailer(checkpoint, spareBytes);
  const noteBytes = Math.min(roomBytes - finished.bytes.length, spareBytes(writeTrailer(checkpoint.term)));
  const notes = fitNotes(checkpoint, Math.max(0, noteBytes));
  const range = coverLeases(checkpoint, checkpoint.notes.slice(notes.count));
  const trailer = writeTrailer(
    range?.firstLeaseTerm === undefined ? undefined : checkpoint.term - range.firstLeaseTerm,
  );
  writeVarint(out, Math.max(0, (range?.belowOffset ?? 0) - base));
  writeVarint(out, range?.waitMs ?? 0);
  out.push(...notes.bytes);

  const bytes = Buffer.alloc(out.length + CRC_BYTES);
  bytes.set(out);
  bytes.writeUInt32BE(crc32c(bytes.subarray(0, out.length)), out.length);
  return { text: PREFIX + bytes.toString("base64url") + trailer, completeBelow: finished.completeBelow };
}

/** Chooses what the trailer has room for. Its dead letters leave the notes up to half of what is spare. */
function fitTrailer(
  { trailer, leaseOrdering, deadLetters = [], notes, edges, term }: Checkpoint,
  spareBytes: (trailer: string) => number,
): (rangeTermsAgo: number | undefined) => string {
  const write = (facts: Trailer, rangeTermsAgo: number | undefined, bytes: number[] = []): string =>
    PADDING + encodeTrailer(facts, { rangeTermsAgo, leaseOrdering, deadLetters: bytes });
  const facts =
    trailer && [trailer, { controlInUse: trailer.controlInUse }].find((each) => spareBytes(write(each, term)) >= 0);
  if (facts === undefined) return () => "";
  const spare = spareBytes(write(facts, term)) - DEAD_LETTER_FRAME_BYTES;
  const room = spare - Math.min(spare >> 1, notes.length * NOTE_BYTES);
  const bytes = room > 0 ? encodeDeadLetterNotes(deadLetters, edges[0] as number, room) : [];
  return (rangeTermsAgo) => write(facts, rangeTermsAgo, bytes);
}

/** Encodes as many of the leading notes as fit, or close to it. */
function fitNotes({ notes, edges, term }: Checkpoint, roomBytes: number): { bytes: number[]; count: number } {
  let count = Math.min(notes.length, roomBytes >> 1);
  for (;;) {
    const bytes: number[] = [];
    let previous = edges[0] as number;
    for (const note of notes.slice(0, count).sort((a, b) => a.offset - b.offset)) {
      const flags =
        (note.hasExpired ? HAS_EXPIRED : 0) | (note.waitMs > 0 ? HAS_WAIT : 0) | (note.lease ? HAS_LEASE : 0);
      writeVarint(bytes, note.offset - previous);
      writeVarint(bytes, note.attempts * 8 + flags);
      if (note.waitMs > 0) writeVarint(bytes, note.waitMs);
      if (note.lease) {
        for (const value of [term - note.lease.term, note.lease.serial, note.lease.ageMs]) writeVarint(bytes, value);
      }
      previous = note.offset;
    }
    if (bytes.length <= roomBytes) return { bytes, count };
    count = Math.floor((count * roomBytes) / bytes.length);
  }
}

function coverLeases({ leaseRange }: Checkpoint, unlisted: readonly Note[]): LeaseRange | undefined {
  let range = leaseRange;
  for (const { lease, offset, waitMs } of unlisted) {
    if (lease === undefined) continue;
    const isAlike = lease.serial === 1 && (range === undefined || range.firstLeaseTerm === lease.term);
    range = {
      belowOffset: Math.max(range?.belowOffset ?? 0, offset + 1),
      waitMs: Math.max(range?.waitMs ?? 0, waitMs),
      firstLeaseTerm: isAlike ? lease.term : undefined,
    };
  }
  return range;
}

export type DecodedCheckpoint =
  | { readonly kind: "checkpoint"; readonly checkpoint: Checkpoint }
  | { readonly kind: "unusable"; readonly why: string };

/** Reads a commit's metadata, whoever wrote it. Never throws. */
export function decodeCheckpoint(text: string): DecodedCheckpoint {
  if (!text.startsWith(PREFIX)) {
    const why = /^sublet\d+:/.test(text) ? "a newer release of Sublet wrote it" : "another program wrote it";
    return { kind: "unusable", why };
  }
  try {
    const [body = "", trailer = ""] = text.slice(PREFIX.length).split(PADDING, 2);
    const stored = read(Buffer.from(body, "base64url"));
    const { rangeTermsAgo, ...added } = decodeTrailer(trailer, stored.edges[0] as number) ?? {};
    const leaseRange = stored.leaseRange && {
      ...stored.leaseRange,
      firstLeaseTerm: rangeTermsAgo === undefined ? undefined : stored.term - rangeTermsAgo,
    };
    const checkpoint = { ...stored, trailer: undefined, ...added, leaseRange };
    return { kind: "checkpoint", checkpoint };
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    return { kind: "unusable", why: `it is damaged: ${error.message}` };
  }
}

function read(bytes: Buffer): Checkpoint {
  const body = bytes.subarray(0, -CRC_BYTES);
  if (body.length === 0 || crc32c(body) !== bytes.readUInt32BE(body.length))
    throw new RangeError("its checksum is wrong");
  const reader = new VarintReader(body);
  const epoch = reader.varint();
  const term = reader.varint();
  const base = reader.varint();
  const writtenAtMs = reader.varint();
  const topicId = Buffer.from(reader.bytes(reader.varint())).toString("base64url");
  const edges = decodeFinished(reader.bytes(reader.varint()), base);
  const range = { belowOffset: base + reader.varint(), waitMs: reader.varint() };
  const notes: Note[] = [];
  for (let offset = base; !reader.done; ) {
    offset += reader.varint();
    const packed = reader.varint();
    const flags = packed % 8;
    const waitMs = flags & HAS_WAIT ? reader.varint() : 0;
    const lease =
      flags & HAS_LEASE ? { term: term - reader.varint(), serial: reader.varint(), ageMs: reader.varint() } : undefined;
    notes.push({ offset, attempts: Math.floor(packed / 8), hasExpired: (flags & HAS_EXPIRED) !== 0, waitMs, lease });
  }
  return { epoch, term, topicId, writtenAtMs, edges, notes, leaseRange: range.belowOffset > base ? range : undefined };
}

/** What still holds of a checkpoint once the log has been cut at `offset`. It must list no leases. */
export function cutCheckpoint(checkpoint: Checkpoint, offset: number): Checkpoint {
  const edges = checkpoint.edges.filter((edge) => edge < offset);
  if (edges.length % 2 === 0) edges.push(offset);
  const isKept = (note: { readonly offset: number }): boolean => note.offset < offset;
  return {
    ...checkpoint,
    edges,
    notes: checkpoint.notes.filter(isKept),
    deadLetters: checkpoint.deadLetters?.filter(isKept),
  };
}
