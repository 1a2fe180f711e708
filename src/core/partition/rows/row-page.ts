import { secondsOf, timestampOf } from "../../checkpoint/patch.js";
import type { Ranked } from "../../collections/heap.js";
import { MAX_ROW_ATTEMPTS, MAX_ROW_TERMS_AGO, ROW_STATES, type Row, type RowState } from "./row.js";

// A row is 32 bytes: two doubles, then four 32-bit words.
const DOUBLES = 4;
const DUE_AT = 0;
const KEY_HASH = 1;
const WORDS = 8;
const OFFSET = 4;
const SECONDS = 5;
/** From the top: the attempts, the terms since its last lease, the two flags below, and the state in two bits. */
const PACKED = 6;
/** 65,536 times the serial, plus the error's id. */
const SERIAL_AND_ERROR = 7;
const HAS_EXPIRED = 4;
const WAS_NACKED = 8;
const TERMS_SHIFT = 4;
const ATTEMPTS_SHIFT = 10;

const DELAYED = ROW_STATES.indexOf("delayed");
const DUE = ROW_STATES.indexOf("due");
/** A page has room for at most twice this many rows more than it holds. */
const STEP_ROWS = 16;
const BLOCK_OFFSETS = 2 ** 32;

/** Offsets of one page share this, so that each takes 32 bits. */
export function baseOf(offset: number): number {
  return offset - (offset % BLOCK_OFFSETS);
}

/** Neighbouring rows in one buffer, in offset order. Its `rank` is no later than the first retry time among them. */
export class RowPage implements Ranked {
  count = 0;
  dueCount = 0;
  /** How many have had an attempt. */
  triedCount = 0;
  rank = 0;
  heapIndex = -1;
  before: this | undefined = undefined;
  after: this | undefined = undefined;
  /** How many of the due rows are suspects, and the fewest attempts among those, once that has been asked for. */
  private dueSuspectCount = 0;
  private fewestAttempts: number | undefined = undefined;
  private words = new Uint32Array(0);
  private doubles = new Float64Array(0);

  constructor(readonly base: number) {}

  offsetAt(index: number): number {
    return this.base + this.word(index, OFFSET);
  }

  stateAt(index: number): RowState {
    return ROW_STATES[this.word(index, PACKED) & 3] as RowState;
  }

  dueAtMsAt(index: number): number {
    return this.doubles[index * DOUBLES + DUE_AT] as number;
  }

  keyHashAt(index: number): number {
    return this.doubles[index * DOUBLES + KEY_HASH] as number;
  }

  attemptsAt(index: number): number {
    return this.word(index, PACKED) >>> ATTEMPTS_SHIFT;
  }

  /** Whether a row is due, and either is no suspect or has had fewer attempts than `suspectsBelow`. */
  isDueAt(index: number, suspectsBelow: number): boolean {
    const packed = this.word(index, PACKED);
    return (packed & 3) === DUE && ((packed & HAS_EXPIRED) === 0 || packed >>> ATTEMPTS_SHIFT < suspectsBelow);
  }

  /** Whether that is so for any row. */
  hasDue(suspectsBelow: number): boolean {
    if (this.dueCount === 0) return false;
    if (this.dueCount > this.dueSuspectCount || suspectsBelow === Infinity) return true;
    if (this.fewestAttempts === undefined) {
      let fewest = MAX_ROW_ATTEMPTS;
      for (let index = 0; index < this.count; index++) if (this.isDueAt(index, fewest)) fewest = this.attemptsAt(index);
      this.fewestAttempts = fewest;
    }
    return this.fewestAttempts < suspectsBelow;
  }

  errorIdAt(index: number): number {
    return this.word(index, SERIAL_AND_ERROR) & 0xffff;
  }

  rowAt(index: number, error: string): Row {
    const packed = this.word(index, PACKED);
    return {
      offset: this.offsetAt(index),
      state: this.stateAt(index),
      dueAtMs: this.dueAtMsAt(index),
      keyHash: this.keyHashAt(index),
      attempts: packed >>> ATTEMPTS_SHIFT,
      hasExpired: (packed & HAS_EXPIRED) !== 0,
      serial: this.word(index, SERIAL_AND_ERROR) >>> 16,
      termsAgo: (packed >>> TERMS_SHIFT) & MAX_ROW_TERMS_AGO,
      wasNacked: (packed & WAS_NACKED) !== 0,
      timestampMs: timestampOf(this.word(index, SECONDS)),
      error,
    };
  }

  /** The index of the first row at or above the offset, or `count`. */
  search(offset: number): number {
    let low = 0;
    for (let high = this.count; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.offsetAt(middle) < offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  insert(index: number, row: Row, errorId: number): void {
    if (this.count * WORDS === this.words.length) this.resize(this.count + STEP_ROWS);
    const { words, doubles } = this;
    const at = index * WORDS;
    if (index < this.count) words.copyWithin(at + WORDS, at, this.count * WORDS);
    doubles[index * DOUBLES + DUE_AT] = row.dueAtMs;
    doubles[index * DOUBLES + KEY_HASH] = row.keyHash;
    words[at + OFFSET] = row.offset - this.base;
    words[at + SECONDS] = secondsOf(row.timestampMs);
    const flags = (row.hasExpired ? HAS_EXPIRED : 0) | (row.wasNacked ? WAS_NACKED : 0);
    words[at + PACKED] =
      (row.attempts << ATTEMPTS_SHIFT) | (row.termsAgo << TERMS_SHIFT) | flags | ROW_STATES.indexOf(row.state);
    words[at + SERIAL_AND_ERROR] = row.serial * 0x10000 + errorId;
    this.tally(index, 1);
  }

  remove(index: number): void {
    this.tally(index, -1);
    this.words.copyWithin(index * WORDS, (index + 1) * WORDS, (this.count + 1) * WORDS);
    if ((this.count + 2 * STEP_ROWS) * WORDS < this.words.length) this.resize(this.count + STEP_ROWS);
  }

  setState(index: number, state: RowState): void {
    this.tally(index, -1);
    this.words[index * WORDS + PACKED] = (this.word(index, PACKED) & ~3) | ROW_STATES.indexOf(state);
    this.tally(index, 1);
  }

  /** Makes due the delayed rows whose time has come. Returns the next retry time. */
  advance(nowMs: number): number {
    let nextMs = Infinity;
    for (let index = 0; index < this.count; index++) {
      if ((this.word(index, PACKED) & 3) !== DELAYED) continue;
      const dueAtMs = this.dueAtMsAt(index);
      if (dueAtMs <= nowMs) this.setState(index, "due");
      else if (dueAtMs < nextMs) nextMs = dueAtMs;
    }
    return nextMs;
  }

  /** Moves its rows from `index` on to the end of another page, which has the same base. */
  moveTo(other: RowPage, index: number): void {
    const first = other.count;
    const moved = this.count - index;
    other.resize(first + moved);
    other.words.set(this.words.subarray(index * WORDS, this.count * WORDS), first * WORDS);
    for (let each = 0; each < moved; each++) {
      this.tally(index + each, -1);
      other.tally(first + each, 1);
    }
    this.resize(index);
  }

  private word(index: number, field: number): number {
    return this.words[index * WORDS + field] as number;
  }

  private tally(index: number, change: 1 | -1): void {
    const packed = this.word(index, PACKED);
    this.count += change;
    if ((packed & 3) === DUE) this.dueCount += change;
    if ((packed & (3 | HAS_EXPIRED)) === (DUE | HAS_EXPIRED)) {
      this.dueSuspectCount += change;
      this.fewestAttempts = undefined;
    }
    if (packed >>> ATTEMPTS_SHIFT > 0) this.triedCount += change;
  }

  private resize(rows: number): void {
    const words = new Uint32Array(rows * WORDS);
    words.set(this.words.subarray(0, this.count * WORDS));
    this.words = words;
    this.doubles = new Float64Array(words.buffer);
  }
}
