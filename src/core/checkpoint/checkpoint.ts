import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";
import type { Ordering } from "../policy.js";
import { type DeadLetterNote, encodeDeadLetterNotes } from "./dead-letter-notes.js";
import { decodeFinished, encodeFinished } from "./finished-codec.js";
import { decodeNotes, encodeErrors, encodeNotes, type Note, withErrors } from "./notes.js";
import type { RecordRef } from "./state-record.js";
import { decodeTrailer, encodeTrailer, type Trailer } from "./trailer.js";

/** Kafka's default `offset.metadata.max.bytes`. */
export const MAX_CHECKPOINT_CHARS = 4096;
/** Under this there is no room for a useful checkpoint. */
export const MIN_CHECKPOINT_CHARS = 160;

/** The format of a checkpoint that names records of the state topic. */
export const SPILLED_FORMAT = 2;
/**
 * The newest format that this release reads. Each member tells its group, and none may write a format above the
 * assignment's `checkpointFormat`, which is the lowest of those.
 */
export const NEWEST_CHECKPOINT_FORMAT = SPILLED_FORMAT;

const PREFIX = "sublet1:";
const SPILLED_PREFIX = "sublet2:";
const PADDING = ".";
const CRC_BYTES = 4;
/** The most that everything but the finished set and the notes takes. */
const FRAME_BYTES = 64;
const MAX_RANGE_BYTES = 13;
/** About what a note takes. */
const NOTE_BYTES = 8;
/** The length before a field of the trailer, a longer number for its flags, and rounding in base64. */
const FIELD_FRAME_BYTES = 5;
/** The most that a spilled checkpoint takes beside its frame and its patch, trailer included. */
const SPILL_FRAME_BYTES = 46;

/** Tells leases of the same offset apart across owners, and across lives of the partition. */
export interface Lineage {
  /** Random. It changes when offsets stop meaning what they meant. */
  readonly epoch: number;
  /** Goes up by one each time a server takes the partition. */
  readonly term: number;
  /** Kafka's id of the topic, as base64url. */
  readonly topicId: string;
}

/** Stands in for leases that are not listed: any open offset below `belowOffset` may have one. */
export interface LeaseRange {
  readonly belowOffset: number;
  readonly waitMs: number;
  /** Set if each such lease is the first that was given on its message in this term. Its id is then known. */
  readonly firstLeaseTerm?: number | undefined;
}

/** Stands in for the finished offsets above the committed one, the notes and the dead letters. */
export interface Spilled {
  /** The newest of its records in the state topic, which names the others. */
  readonly head: RecordRef;
  /** What has changed since, in at most `patchRoomBytes`. */
  readonly patch: Uint8Array;
  /** How many offsets above the committed one are finished, for those who read no records. */
  readonly finishedCount: number;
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
  readonly spilled?: Spilled | undefined;
}

export interface EncodedCheckpoint {
  readonly text: string;
  /** Finishes at and above this offset did not fit. Infinity unless they were admitted under a higher limit. */
  readonly completeBelow: number;
  /** Whether it has room for every finish, note, lease and dead letter, and for the gist of every error. */
  readonly isWhole: boolean;
}

/** How many bytes the finished set may take in a checkpoint of `maxChars`. */
export function finishedRoomBytes(maxChars: number): number {
  return Math.floor(((maxChars - PREFIX.length) * 3) / 4) - FRAME_BYTES;
}

/** The same for the patch in a spilled checkpoint. */
export function patchRoomBytes(maxChars: number): number {
  return finishedRoomBytes(maxChars) - SPILL_FRAME_BYTES;
}

/** Lengthens a checkpoint without changing it, to find out whether Kafka takes that length. */
export function padCheckpoint(text: string, chars: number): string {
  return text.padEnd(chars, PADDING);
}

/** The formats are in docs/stored-formats.md. The text is never longer than `maxChars`. */
export function encodeCheckpoint(checkpoint: Checkpoint, maxChars: number): EncodedCheckpoint {
  const { edges, term, spilled, leaseOrdering, deadLetters = [] } = checkpoint;
  const base = edges[0] as number;
  const topicId = Buffer.from(checkpoint.topicId, "base64url");
  const out: number[] = [];
  for (const value of [checkpoint.epoch, term, base, checkpoint.writtenAtMs, topicId.length]) writeVarint(out, value);
  out.push(...topicId);
  const writeTrailer = (
    facts: Trailer | undefined,
    rangeTerm: number | undefined,
    letters: number[] = [],
    errors: number[] = [],
  ): string => {
    const rangeTermsAgo = rangeTerm === undefined ? undefined : term - rangeTerm;
    return facts ? PADDING + encodeTrailer(facts, { rangeTermsAgo, leaseOrdering, deadLetters: letters, errors }) : "";
  };
  const seal = (prefix: string, range: LeaseRange | undefined, rest: Iterable<number>): string => {
    writeVarint(out, Math.max(0, (range?.belowOffset ?? 0) - base));
    writeVarint(out, range?.waitMs ?? 0);
    const bytes = Buffer.from([...out, ...rest, 0, 0, 0, 0]);
    bytes.writeUInt32BE(crc32c(bytes.subarray(0, -CRC_BYTES)), bytes.length - CRC_BYTES);
    return prefix + bytes.toString("base64url");
  };

  if (spilled !== undefined) {
    const { leaseRange } = checkpoint;
    for (const value of [spilled.head.offset, spilled.head.checksum, spilled.finishedCount]) writeVarint(out, value);
    const trailer = writeTrailer(checkpoint.trailer, leaseRange?.firstLeaseTerm);
    return { text: seal(SPILLED_PREFIX, leaseRange, spilled.patch) + trailer, completeBelow: Infinity, isWhole: true };
  }

  const roomBytes = finishedRoomBytes(maxChars);
  const { bytes: finished, completeBelow } = encodeFinished(edges, roomBytes);
  writeVarint(out, finished.length);
  out.push(...finished);
  // The frame is seldom as long as it can be, and the trailer lives on the difference. Finishes never make way for it.
  const spareBytes = (facts: Trailer | undefined, letters?: number[]): number => {
    const chars = maxChars - PREFIX.length - writeTrailer(facts, 0, letters).length;
    return Math.floor((chars * 3) / 4) - out.length - MAX_RANGE_BYTES - CRC_BYTES;
  };
  const { trailer } = checkpoint;
  const facts =
    trailer &&
    [trailer, { controlInUse: trailer.controlInUse, hasCopies: trailer.hasCopies }].find(
      (each) => spareBytes(each) >= 0,
    );
  // Dead letters leave the notes up to half of what is spare, and the notes' errors get what is left after both.
  const spare = facts === undefined ? 0 : Math.max(0, spareBytes(facts) - FIELD_FRAME_BYTES);
  const letterRoom = spare - Math.min(spare >> 1, checkpoint.notes.length * NOTE_BYTES);
  const letters = encodeDeadLetterNotes(deadLetters, base, letterRoom);
  const left = spareBytes(facts, letters.bytes);
  const notes = encodeNotes(checkpoint.notes, base, term, Math.max(0, Math.min(roomBytes - finished.length, left)));
  const errors = encodeErrors(notes.listed, facts === undefined ? 0 : left - notes.bytes.length - FIELD_FRAME_BYTES);
  const unlisted = checkpoint.notes.slice(notes.listed.length);
  const range = coverLeases(checkpoint.leaseRange, unlisted);
  return {
    text: seal(PREFIX, range, notes.bytes) + writeTrailer(facts, range?.firstLeaseTerm, letters.bytes, errors),
    completeBelow,
    isWhole: completeBelow === Infinity && unlisted.length === 0 && letters.isWhole && errors !== undefined,
  };
}

/** Widens a range, if need be, so that it stands in for the leases among these notes too. */
export function coverLeases(leaseRange: LeaseRange | undefined, unlisted: readonly Note[]): LeaseRange | undefined {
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

/** Whether a commit's metadata has a format that only a later release reads. */
export function isOfNewerFormat(text: string): boolean {
  return Number(/^sublet(\d+):/.exec(text)?.[1]) > NEWEST_CHECKPOINT_FORMAT;
}

/** Reads a commit's metadata, whoever wrote it. Never throws. */
export function decodeCheckpoint(text: string): DecodedCheckpoint {
  const isSpilled = text.startsWith(SPILLED_PREFIX);
  if (!isSpilled && !text.startsWith(PREFIX)) {
    const why = isOfNewerFormat(text) ? "a newer release of Sublet wrote it" : "another program wrote it";
    return { kind: "unusable", why };
  }
  try {
    const [body = "", trailer = ""] = text.slice(PREFIX.length).split(PADDING, 2);
    const stored = read(Buffer.from(body, "base64url"), isSpilled);
    const { rangeTermsAgo, errors, ...added } = decodeTrailer(trailer, stored.edges[0] as number) ?? {};
    const leaseRange = stored.leaseRange && {
      ...stored.leaseRange,
      firstLeaseTerm: rangeTermsAgo === undefined ? undefined : stored.term - rangeTermsAgo,
    };
    const notes = errors === undefined ? stored.notes : withErrors(stored.notes, errors);
    return { kind: "checkpoint", checkpoint: { ...stored, trailer: undefined, ...added, leaseRange, notes } };
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    return { kind: "unusable", why: `it is damaged: ${error.message}` };
  }
}

function read(bytes: Buffer, isSpilled: boolean): Checkpoint {
  const body = bytes.subarray(0, -CRC_BYTES);
  if (body.length === 0 || crc32c(body) !== bytes.readUInt32BE(body.length))
    throw new RangeError("its checksum is wrong");
  const reader = new VarintReader(body);
  const epoch = reader.varint();
  const term = reader.varint();
  const base = reader.varint();
  const writtenAtMs = reader.varint();
  const topicId = Buffer.from(reader.bytes(reader.varint())).toString("base64url");
  const named = isSpilled
    ? { head: { offset: reader.varint(), checksum: reader.varint() }, finishedCount: reader.varint() }
    : undefined;
  const edges = isSpilled ? [base] : decodeFinished(reader.bytes(reader.varint()), base);
  const range = { belowOffset: base + reader.varint(), waitMs: reader.varint() };
  const frame = { epoch, term, topicId, writtenAtMs, edges, leaseRange: range.belowOffset > base ? range : undefined };
  if (named === undefined) return { ...frame, notes: decodeNotes(reader, base, term) };
  return { ...frame, notes: [], spilled: { ...named, patch: reader.rest() } };
}
