import { ByteList, VarintReader, writeText, writeVarint } from "../collections/varint.js";
import { ORDERINGS, type Ordering } from "../policy.js";
import { formFor } from "./error-gist.js";
import type { Note } from "./notes.js";
import { readShared, writeShared } from "./shared-values.js";

// A patch says of some offsets that they are finished, and describes some open messages. A spilled partition's state
// is its patches, laid over each other in order. The format is in docs/stored-formats.md.

/** Stands for a key's hash: the message is in no line. */
export const NO_KEY = 0;
/** The same: the message has not been read under this ordering. */
export const UNKNOWN_KEY = -1;

/** All that a new owner needs to go on with an open message, without reading it. With no attempts, its wait is to its scheduled time. */
export interface Entry extends Note {
  readonly error: string;
  readonly keyHash: number;
  readonly isDeadLetter: boolean;
  /** Whether an operator has let it go before its scheduled time. It is stored only with no attempts. */
  readonly isWaived?: boolean | undefined;
  /** Kept to the second. -1 if it is not known. */
  readonly timestampMs: number;
  /** Its size. Kept only with a lease. */
  readonly bytes: number;
}

export interface PatchHeader {
  readonly term: number;
  /** Wall-clock time, from which its waits count. */
  readonly writtenAtMs: number;
  /** What its key hashes mean. */
  readonly ordering: Ordering;
  /** The queue's `delay`, which its scheduled times allow for. */
  readonly delayMs: number;
}

/** One finished run, or one open message. */
export type PatchItem = Entry | { readonly from: number; readonly to: number };

// A token is one number: 4 times a count of offsets, plus what they are and what follows them.
const PASS_THEN_FINISHED_RUN = 0;
const PASS_THEN_ONE_FINISHED = 1;
const PASS_THEN_ENTRY = 2;
const FINISHED_THEN_ENTRY = 3;

const HAS_EXPIRED = 1;
/** With no attempts, no lease can have expired, and the flag means this instead. */
const IS_WAIVED = HAS_EXPIRED;
const HAS_WAIT = 2;
const HAS_LEASE = 4;
const IS_DEAD_LETTER = 8;
const HAS_ERROR = 16;
const HAS_KEY = 32;
const IS_KEY_UNKNOWN = 64;
const FLAGS = 128;
const MAX_SECONDS = 2 ** 32 - 2;

/** Takes finished runs and entries in offset order. */
export class PatchWriter {
  private readonly out = new ByteList();
  private readonly keys = new Map<number, number>();
  private readonly errors = new Map<string, number>();
  private at = 0;
  private seconds = 0;
  /** A finished run that is not written yet, since an entry may follow it. */
  private runFrom = 0;
  private runTo = 0;
  private tokens = 0;

  constructor(private readonly header: PatchHeader) {
    for (const value of [header.term, header.writtenAtMs, header.delayMs * 4 + ORDERINGS.indexOf(header.ordering)])
      writeVarint(this.out, value);
  }

  /** A few less than `end` will give. */
  get byteCount(): number {
    return this.out.length;
  }

  /** How many entries, and finished runs that no entry follows, it has. */
  get weight(): number {
    return this.tokens;
  }

  finished(from: number, to: number): void {
    if (from !== this.runTo) {
      this.writeRun();
      this.runFrom = from;
    }
    this.runTo = to;
  }

  entry({
    offset,
    attempts,
    hasExpired,
    isWaived,
    waitMs,
    lease,
    isDeadLetter,
    error,
    keyHash,
    timestampMs,
    bytes,
  }: Entry): void {
    const { out } = this;
    const follows = this.runFrom === this.at && this.runTo === offset;
    if (!follows) this.writeRun();
    this.writeToken(offset, follows ? FINISHED_THEN_ENTRY : PASS_THEN_ENTRY, offset + 1);
    const flags =
      (attempts === 0 ? (isWaived ? IS_WAIVED : 0) : hasExpired ? HAS_EXPIRED : 0) |
      (waitMs > 0 ? HAS_WAIT : 0) |
      (lease ? HAS_LEASE : 0) |
      (isDeadLetter ? IS_DEAD_LETTER : 0) |
      (error === "" ? 0 : HAS_ERROR) |
      (keyHash === UNKNOWN_KEY ? IS_KEY_UNKNOWN : keyHash === NO_KEY ? 0 : HAS_KEY);
    writeVarint(out, attempts * FLAGS + flags);
    const seconds = secondsOf(timestampMs);
    writeVarint(out, seconds >= this.seconds ? (seconds - this.seconds) * 2 : (this.seconds - seconds) * 2 - 1);
    this.seconds = seconds;
    if (waitMs > 0) writeVarint(out, waitMs);
    if (lease)
      for (const value of [this.header.term - lease.term, lease.serial, lease.ageMs, bytes]) writeVarint(out, value);
    if (flags & HAS_KEY && writeShared(out, this.keys, keyHash)) writeVarint(out, keyHash);
    if (flags & HAS_ERROR) {
      // A dead letter's error is what an operator will read, so it stays whole.
      const text = isDeadLetter ? error : formFor(error, this.errors);
      if (writeShared(out, this.errors, text)) writeText(out, text);
    }
  }

  /** No bytes at all if it says nothing. */
  end(): Uint8Array {
    this.writeRun();
    return this.tokens === 0 ? new Uint8Array(0) : this.out.toBytes();
  }

  private writeRun(): void {
    const length = this.runTo - this.runFrom;
    if (length === 0) return;
    this.writeToken(this.runFrom, length === 1 ? PASS_THEN_ONE_FINISHED : PASS_THEN_FINISHED_RUN, this.runTo);
    if (length > 1) writeVarint(this.out, length);
  }

  private writeToken(offset: number, kind: number, next: number): void {
    writeVarint(this.out, (offset - this.at) * 4 + kind);
    this.tokens++;
    this.at = next;
    this.runFrom = next;
    this.runTo = next;
  }
}

/** A timestamp as 1 more than its seconds since 1970, and 0 for none. It fits 32 bits. */
export function secondsOf(timestampMs: number): number {
  return timestampMs < 0 ? 0 : Math.min(MAX_SECONDS, Math.floor(timestampMs / 1000)) + 1;
}

export function timestampOf(seconds: number): number {
  return seconds === 0 ? -1 : (seconds - 1) * 1000;
}

/** Gives each item in offset order, and returns the weight. Throws a RangeError on bytes that are no patch. */
export function readPatch(bytes: Uint8Array, visit: (item: PatchItem, header: PatchHeader) => void): number {
  if (bytes.length === 0) return 0;
  const reader = new VarintReader(bytes);
  const [term, writtenAtMs, settings] = [reader.varint(), reader.varint(), reader.varint()];
  const ordering = ORDERINGS[settings % 4];
  if (ordering === undefined) throw new RangeError("it has an ordering of an unknown kind");
  const header = { term, writtenAtMs, ordering, delayMs: Math.floor(settings / 4) };
  const keys: number[] = [];
  const errors: string[] = [];
  let weight = 0;
  for (let at = 0, seconds = 0; !reader.done; weight++) {
    const token = reader.varint();
    const kind = token % 4;
    const offset = at + Math.floor(token / 4);
    const next = offset + (kind === PASS_THEN_FINISHED_RUN ? reader.varint() : 1);
    if (!Number.isSafeInteger(next * 4)) throw new RangeError("an offset in it is too large");
    if (kind === FINISHED_THEN_ENTRY && offset > at) visit({ from: at, to: offset }, header);
    at = next;
    if (kind < PASS_THEN_ENTRY) {
      visit({ from: offset, to: next }, header);
      continue;
    }
    const packed = reader.varint();
    const flags = packed % FLAGS;
    const attempts = Math.floor(packed / FLAGS);
    const step = reader.varint();
    seconds += step % 2 === 0 ? step / 2 : -(step + 1) / 2;
    const waitMs = flags & HAS_WAIT ? reader.varint() : 0;
    const lease =
      flags & HAS_LEASE ? { term: term - reader.varint(), serial: reader.varint(), ageMs: reader.varint() } : undefined;
    const size = lease ? reader.varint() : 0;
    const noHash = flags & IS_KEY_UNKNOWN ? UNKNOWN_KEY : NO_KEY;
    const keyHash = flags & HAS_KEY ? readShared(reader, keys, () => reader.varint()) : noHash;
    const error = flags & HAS_ERROR ? readShared(reader, errors, () => reader.text()) : "";
    visit(
      {
        offset,
        attempts,
        hasExpired: attempts > 0 && (flags & HAS_EXPIRED) !== 0,
        isWaived: attempts === 0 && flags & IS_WAIVED ? true : undefined,
        waitMs,
        lease,
        error,
        keyHash,
        isDeadLetter: (flags & IS_DEAD_LETTER) !== 0,
        timestampMs: timestampOf(seconds),
        bytes: size,
      },
      header,
    );
  }
  return weight;
}
