import { VarintReader, writeText, writeVarint } from "../collections/varint.js";

/** A message that is bound for the dead-letter topic, and is not known to be there yet. */
export interface DeadLetterNote {
  readonly offset: number;
  readonly attempts: number;
  /** Cut short, or empty, if there was no room for it. */
  readonly error: string;
}

/** Errors are cut to each of these lengths in turn, until all the notes fit. */
const ERROR_CHARS = [Infinity, 200, 40];

/**
 * As many of the leading notes as fit in `roomBytes`. It is whole if all do, with at least the start of their errors.
 * The format is in docs/stored-formats.md.
 */
export function encodeDeadLetterNotes(
  notes: readonly DeadLetterNote[],
  base: number,
  roomBytes: number,
): { bytes: number[]; isWhole: boolean } {
  for (const errorChars of ERROR_CHARS) {
    const bytes = encode(notes, base, errorChars, roomBytes);
    if (bytes.length <= roomBytes) return { bytes, isWhole: true };
  }
  for (let count = notes.length; count > 0; ) {
    const bytes = encode(notes.slice(0, count), base, 0, Infinity);
    if (bytes.length <= roomBytes) return { bytes, isWhole: false };
    count = Math.floor((count * roomBytes) / bytes.length);
  }
  return { bytes: [], isWhole: false };
}

/** Gives up once it is past `roomBytes`. */
function encode(notes: readonly DeadLetterNote[], base: number, errorChars: number, roomBytes: number): number[] {
  const groups = new Map<string, { attempts: number; error: string; offsets: number[] }>();
  for (const { offset, attempts, error: whole } of notes) {
    const error = whole.slice(0, errorChars);
    const group = groups.get(`${attempts} ${error}`) ?? { attempts, error, offsets: [] };
    groups.set(`${attempts} ${error}`, group);
    group.offsets.push(offset);
  }
  const out: number[] = [];
  for (const { attempts, error, offsets } of groups.values()) {
    writeVarint(out, attempts);
    writeText(out, error);
    writeVarint(out, offsets.length);
    let previous = base;
    for (const offset of offsets.sort((a, b) => a - b)) {
      writeVarint(out, offset - previous);
      previous = offset;
    }
    if (out.length > roomBytes) break;
  }
  return out;
}

/** Throws a RangeError on bytes that `encodeDeadLetterNotes` could not have made. */
export function decodeDeadLetterNotes(bytes: Uint8Array, base: number): DeadLetterNote[] {
  const reader = new VarintReader(bytes);
  const notes: DeadLetterNote[] = [];
  while (!reader.done) {
    const attempts = reader.varint();
    const error = reader.text();
    for (let left = reader.varint(), offset = base; left > 0; left--) {
      offset += reader.varint();
      notes.push({ offset, attempts, error });
    }
  }
  return notes;
}
