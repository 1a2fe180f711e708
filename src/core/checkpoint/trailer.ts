import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";
import { ORDERINGS, type Ordering } from "../policy.js";
import { type DeadLetterNote, decodeDeadLetterNotes } from "./dead-letter-notes.js";

// The trailer follows a checkpoint after a dot, where every release allows for padding.

/** Facts about a checkpoint's surroundings. */
export interface Trailer {
  /** Whether the control topic exists, and so may hold a pause. */
  readonly controlInUse: boolean;
  /** Whether the state topic may have copies of the partition's messages. */
  readonly hasCopies?: boolean | undefined;
  /** As `placeOf` gives it, for where the checkpoint was written. */
  readonly place?: number | undefined;
  /** The partition's leader epoch under which the offsets were read. */
  readonly leaderEpoch?: number | undefined;
}

/** Facts about open messages that the checkpoint's own layout has no place for. */
interface Additions<DeadLetters, Errors> {
  /** Set if each lease under the range is the first of one term: how many terms ago that was. */
  readonly rangeTermsAgo: number | undefined;
  readonly leaseOrdering: Ordering | undefined;
  readonly deadLetters: DeadLetters;
  /** As `encodeErrors` gives them. */
  readonly errors: Errors;
}

const CONTROL_IN_USE = 1;
const HAS_PLACE = 2;
const HAS_LEADER_EPOCH = 4;
const HAS_RANGE_TERM = 8;
/** Two bits hold 1 more than an index into `ORDERINGS`, or 0. */
const ORDERING_SHIFT = 4;
const HAS_DEAD_LETTERS = 64;
const HAS_ERRORS = 128;
const HAS_COPIES = 256;
const CHECK_BYTES = 2;

/** A digest of a cluster and a topic's name. It differs when a tool has copied a commit to another topic. */
export function placeOf(clusterId: string, topic: string): number {
  return crc32c(`${clusterId}/${topic}`);
}

/** `deadLetters` are as `encodeDeadLetterNotes` gives them. */
export function encodeTrailer(
  { controlInUse, hasCopies, place, leaderEpoch }: Trailer,
  { rangeTermsAgo, leaseOrdering, deadLetters, errors }: Additions<readonly number[], readonly number[]>,
): string {
  const flags =
    (controlInUse ? CONTROL_IN_USE : 0) |
    (hasCopies ? HAS_COPIES : 0) |
    (place === undefined ? 0 : HAS_PLACE) |
    (leaderEpoch === undefined ? 0 : HAS_LEADER_EPOCH) |
    (rangeTermsAgo === undefined ? 0 : HAS_RANGE_TERM) |
    (leaseOrdering === undefined ? 0 : (ORDERINGS.indexOf(leaseOrdering) + 1) << ORDERING_SHIFT) |
    (deadLetters.length === 0 ? 0 : HAS_DEAD_LETTERS) |
    (errors.length === 0 ? 0 : HAS_ERRORS);
  const out: number[] = [];
  for (const value of [flags, place, leaderEpoch, rangeTermsAgo]) if (value !== undefined) writeVarint(out, value);
  for (const field of [deadLetters, errors].filter(({ length }) => length > 0)) {
    writeVarint(out, field.length);
    out.push(...field);
  }
  const bytes = Buffer.from(out);
  return Buffer.concat([bytes, checkOf(bytes)]).toString("base64url");
}

/** Undefined for one that is absent or damaged. Flags and fields that a later release adds are passed over. */
export function decodeTrailer(
  text: string,
  base: number,
): ({ readonly trailer: Trailer } & Additions<DeadLetterNote[] | undefined, Uint8Array | undefined>) | undefined {
  const bytes = Buffer.from(text, "base64url");
  const body = bytes.subarray(0, -CHECK_BYTES);
  if (body.length === 0 || !checkOf(body).equals(bytes.subarray(body.length))) return undefined;
  try {
    const reader = new VarintReader(body);
    const flags = reader.varint();
    const place = flags & HAS_PLACE ? reader.varint() : undefined;
    const leaderEpoch = flags & HAS_LEADER_EPOCH ? reader.varint() % 2 ** 31 : undefined;
    return {
      trailer: {
        controlInUse: (flags & CONTROL_IN_USE) !== 0,
        hasCopies: flags & HAS_COPIES ? true : undefined,
        place,
        leaderEpoch,
      },
      rangeTermsAgo: flags & HAS_RANGE_TERM ? reader.varint() : undefined,
      leaseOrdering: ORDERINGS[((flags >> ORDERING_SHIFT) & 3) - 1],
      deadLetters: flags & HAS_DEAD_LETTERS ? decodeDeadLetterNotes(reader.bytes(reader.varint()), base) : undefined,
      errors: flags & HAS_ERRORS ? reader.bytes(reader.varint()) : undefined,
    };
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function checkOf(bytes: Buffer): Buffer {
  const check = Buffer.alloc(CHECK_BYTES);
  check.writeUInt16BE(crc32c(bytes) & 0xffff);
  return check;
}
