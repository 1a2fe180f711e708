import { VarintReader, writeText, writeVarint } from "../collections/varint.js";
import { gistOf, longFormOf } from "./error-gist.js";
import { readShared, writeShared } from "./shared-values.js";

// The formats are in docs/stored-formats.md.

/** What is remembered of an open message. */
export interface Note {
  readonly offset: number;
  readonly attempts: number;
  readonly hasExpired: boolean;
  /** From `writtenAtMs` to its retry time, or to the end of its lease. 0 for neither. */
  readonly waitMs: number;
  readonly lease?: { readonly term: number; readonly serial: number; readonly ageMs: number } | undefined;
  /** Of its last failure, perhaps cut short. */
  readonly error?: string | undefined;
}

const HAS_EXPIRED = 1;
const HAS_WAIT = 2;
const HAS_LEASE = 4;

/** Encodes as many of the leading notes as fit, or close to it. `listed` has those in offset order. */
export function encodeNotes(
  notes: readonly Note[],
  base: number,
  term: number,
  roomBytes: number,
): { bytes: number[]; listed: Note[] } {
  let count = Math.min(notes.length, roomBytes >> 1);
  for (;;) {
    const bytes: number[] = [];
    const listed = notes.slice(0, count).sort((a, b) => a.offset - b.offset);
    let previous = base;
    for (const note of listed) {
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
    if (bytes.length <= roomBytes) return { bytes, listed };
    count = Math.floor((count * roomBytes) / bytes.length);
  }
}

/** Reads to the reader's end. */
export function decodeNotes(reader: VarintReader, base: number, term: number): Note[] {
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
  return notes;
}

/** The errors of notes that are in offset order, or else their gists. Undefined if even those do not fit. */
export function encodeErrors(listed: readonly Note[], roomBytes: number): number[] | undefined {
  if (listed.every(({ error }) => !error)) return [];
  for (const formOf of [longFormOf, gistOf]) {
    const out: number[] = [];
    const known = new Map<string, number>();
    const errors = listed.map(({ error = "" }) => formOf(error));
    for (let from = 0, to = 0; from < errors.length && out.length <= roomBytes; from = to) {
      const error = errors[from] as string;
      while (errors[to] === error) to++;
      writeVarint(out, to - from);
      if (writeShared(out, known, error)) writeText(out, error);
    }
    if (out.length <= roomBytes) return out;
  }
  return undefined;
}

/** Gives the notes their errors. Throws a RangeError on bytes that `encodeErrors` could not have made. */
export function withErrors(notes: readonly Note[], bytes: Uint8Array): Note[] {
  const reader = new VarintReader(bytes);
  const known: string[] = [];
  const result = [...notes];
  for (let at = 0; !reader.done; ) {
    const end = at + reader.varint();
    const error = readShared(reader, known, () => reader.text());
    if (end > notes.length) throw new RangeError("its errors do not match its notes");
    for (; at < end; at++) if (error !== "") result[at] = { ...(notes[at] as Note), error };
  }
  return result;
}
