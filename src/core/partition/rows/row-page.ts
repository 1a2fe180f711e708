import { secondsOf, timestampOf } from "../../checkpoint/patch.js";
import { HeapNode, type Ranked } from "../../collections/heap.js";
import { MAX_ROW_ATTEMPTS, MAX_ROW_TERMS_AGO, ROW_STATES, type Row, type RowState } from "./row.js";

// A row is 32 bytes: two doubles, then four 32-bit words.
const DOUBLES = 4;
/** Its retry time, or with `IS_ON_WALL` its scheduled time. */
const DUE_AT = 0;
const KEY_HASH = 1;
const WORDS = 8;
const OFFSET = 4;
const SECONDS = 5;
/** From the top: the attempts, the terms since its last lease, the four flags below, and the state in three bits. */
const PACKED = 6;
/** 65,536 times the serial, plus the error's id. */
const SERIAL_AND_ERROR = 7;
const STATE = 7;
const HAS_EXPIRED = 8;
const WAS_NACKED = 16;
const IS_WAIVED = 32;
const IS_ON_WALL = 64;
const TERMS_SHIFT = 7;
const ATTEMPTS_SHIFT = 12;

const DELAYED = ROW_STATES.indexOf("delayed");
const DUE = ROW_STATES.indexOf("due");
const SCHEDULED = ROW_STATES.indexOf("scheduled");
/** But for the last, a page has room for at most twice this many rows more than it holds. */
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
  delayedCount = 0;
  scheduledCount = 0;
  /** Its rank is no later than the first scheduled time. */
  readonly onWall = new HeapNode(this);
  /** How many have had an attempt, or are waived. */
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
    return ROW_STATES[this.word(index, PACKED) & STATE] as RowState;
  }

  dueAtMsAt(index: number): number {
    return this.word(index, PACKED) & IS_ON_WALL ? -Infinity : this.timeAt(index);
  }

  scheduledAtMsAt(index: number): number {
    return this.word(index, PACKED) & IS_ON_WALL ? this.timeAt(index) : 0;
  }

  isScheduledBy(index: number, wallMs: number): boolean {
    return (this.word(index, PACKED) & STATE) === SCHEDULED && this.timeAt(index) <= wallMs;
  }

  isTriedAt(index: number): boolean {
    return isTried(this.word(index, PACKED));
  }

  /** False if it surely has no row in this state. */
  mayHave(state: RowState): boolean {
    if (state === "due") return this.dueCount > 0;
    if (state === "delayed") return this.delayedCount > 0;
    if (state === "scheduled") return this.scheduledCount > 0;
    return this.count > this.dueCount + this.delayedCount + this.scheduledCount;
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
    return (packed & STATE) === DUE && ((packed & HAS_EXPIRED) === 0 || packed >>> ATTEMPTS_SHIFT < suspectsBelow);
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
      scheduledAtMs: this.scheduledAtMsAt(index),
      isWaived: (packed & IS_WAIVED) !== 0,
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
    if (this.count > 0 && offset > this.offsetAt(this.count - 1)) return this.count;
    let low = 0;
    for (let high = this.count; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.offsetAt(middle) < offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** If it has to grow, it makes room for `roomRows` at least. */
  insert(index: number, row: Row, errorId: number, roomRows: number): void {
    if (this.count * WORDS === this.words.length) this.resize(Math.max(roomRows, this.count + STEP_ROWS));
    const { words, doubles } = this;
    const at = index * WORDS;
    if (index < this.count) words.copyWithin(at + WORDS, at, this.count * WORDS);
    doubles[index * DOUBLES + DUE_AT] = row.scheduledAtMs > 0 ? row.scheduledAtMs : row.dueAtMs;
    doubles[index * DOUBLES + KEY_HASH] = row.keyHash;
    words[at + OFFSET] = row.offset - this.base;
    words[at + SECONDS] = secondsOf(row.timestampMs);
    const flags =
      (row.hasExpired ? HAS_EXPIRED : 0) |
      (row.wasNacked ? WAS_NACKED : 0) |
      (row.isWaived ? IS_WAIVED : 0) |
      (row.scheduledAtMs > 0 ? IS_ON_WALL : 0);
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
    this.words[index * WORDS + PACKED] = (this.word(index, PACKED) & ~STATE) | ROW_STATES.indexOf(state);
    this.tally(index, 1);
  }

  /** Makes due the delayed rows whose time has come. Returns the next retry time. */
  advance(nowMs: number): number {
    let nextMs = Infinity;
    for (let index = 0; index < this.count; index++) {
      if ((this.word(index, PACKED) & STATE) !== DELAYED) continue;
      const dueAtMs = this.timeAt(index);
      if (dueAtMs <= nowMs) this.setState(index, "due");
      else if (dueAtMs < nextMs) nextMs = dueAtMs;
    }
    return nextMs;
  }

  /** Calls `onDue` for each scheduled row whose time has come, which must end its schedule. Returns the next such time. */
  advanceWall(wallMs: number, onDue: (index: number) => void): number {
    let nextMs = Infinity;
    for (let index = 0; index < this.count; index++) {
      if ((this.word(index, PACKED) & STATE) !== SCHEDULED) continue;
      const atMs = this.timeAt(index);
      if (atMs <= wallMs) onDue(index);
      else if (atMs < nextMs) nextMs = atMs;
    }
    return nextMs;
  }

  /** Its age counts from its scheduled time from now on. */
  endSchedule(index: number, state: RowState): void {
    const { words } = this;
    words[index * WORDS + SECONDS] = Math.max(this.word(index, SECONDS), secondsOf(this.timeAt(index)));
    words[index * WORDS + PACKED] = this.word(index, PACKED) & ~IS_ON_WALL;
    this.doubles[index * DOUBLES + DUE_AT] = -Infinity;
    this.setState(index, state);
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

  private timeAt(index: number): number {
    return this.doubles[index * DOUBLES + DUE_AT] as number;
  }

  private word(index: number, field: number): number {
    return this.words[index * WORDS + field] as number;
  }

  private tally(index: number, change: 1 | -1): void {
    const packed = this.word(index, PACKED);
    this.count += change;
    if ((packed & STATE) === DUE) this.dueCount += change;
    else if ((packed & STATE) === DELAYED) this.delayedCount += change;
    else if ((packed & STATE) === SCHEDULED) this.scheduledCount += change;
    if ((packed & (STATE | HAS_EXPIRED)) === (DUE | HAS_EXPIRED)) {
      this.dueSuspectCount += change;
      this.fewestAttempts = undefined;
    }
    if (isTried(packed)) this.triedCount += change;
  }

  private resize(rows: number): void {
    const words = new Uint32Array(rows * WORDS);
    words.set(this.words.subarray(0, this.count * WORDS));
    this.words = words;
    this.doubles = new Float64Array(words.buffer);
  }
}

function isTried(packed: number): boolean {
  return packed >>> ATTEMPTS_SHIFT > 0 || (packed & IS_WAIVED) !== 0;
}
