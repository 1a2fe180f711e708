import { VarintReader, writeVarint } from "../collections/varint.js";

/** The encoder chooses between runs and a bitmap for each aligned stretch of this many offsets. */
export const SEGMENT_OFFSETS = 1024;

// A token is one number: 4 times a count of finished offsets, plus what follows them.
const ONE_OPEN = 0;
const OPEN_RUN = 1;
const BITMAP = 2;

export interface EncodedFinished {
  readonly bytes: number[];
  /** Finishes at and above this offset did not fit. Infinity when all did. */
  readonly completeBelow: number;
}

/** Encodes the `edges` of an OffsetSet, apart from its floor. See docs/stored-formats.md. */
export function encodeFinished(edges: readonly number[], maxBytes: number): EncodedFinished {
  const bytes: number[] = [];
  if (edges.length === 1) return { bytes, completeBelow: Infinity };
  // Even indexes start open runs. The last of them has no end, and is written as one offset.
  for (let first = 0; first < edges.length; ) {
    const segmentEnd = (Math.floor((edges[first] as number) / SEGMENT_OFFSETS) + 1) * SEGMENT_OFFSETS;
    let last = first;
    while ((edges[last + 2] ?? Infinity) < segmentEnd) last += 2;
    const runs = asRuns(edges, first, last);
    const bitmapBytes = ((edges[last] as number) - (edges[first] as number)) / 8;
    const bitmap = runs.length > bitmapBytes && last > first ? asBitmap(edges, first, last) : runs;
    const shorter = bitmap.length < runs.length ? bitmap : runs;
    if (bytes.length + shorter.length > maxBytes) {
      return { bytes, completeBelow: edges[Math.max(0, first - 2)] as number };
    }
    bytes.push(...shorter);
    first = last + 2;
  }
  return { bytes, completeBelow: Infinity };
}

function finishedBefore(edges: readonly number[], index: number): number {
  return index === 0 ? 0 : (edges[index] as number) - (edges[index - 1] as number);
}

function writeRun(out: number[], edges: readonly number[], index: number, finished: number): void {
  const start = edges[index] as number;
  const open = (edges[index + 1] ?? start + 1) - start;
  writeVarint(out, finished * 4 + (open === 1 ? ONE_OPEN : OPEN_RUN));
  if (open > 1) writeVarint(out, open);
}

function asRuns(edges: readonly number[], first: number, last: number): number[] {
  const out: number[] = [];
  for (let index = first; index <= last; index += 2) writeRun(out, edges, index, finishedBefore(edges, index));
  return out;
}

/** The last open run may reach far past the segment, so the bitmap stops where that run starts. */
function asBitmap(edges: readonly number[], first: number, last: number): number[] {
  const start = edges[first] as number;
  const bitCount = (edges[last] as number) - start;
  const bits = new Uint8Array(Math.ceil(bitCount / 8));
  for (let index = first + 1; index < last; index += 2) {
    for (let bit = (edges[index] as number) - start; bit < (edges[index + 1] as number) - start; bit++) {
      bits[bit >> 3] = (bits[bit >> 3] as number) | (1 << (bit & 7));
    }
  }
  const out: number[] = [];
  writeVarint(out, finishedBefore(edges, first) * 4 + BITMAP);
  writeVarint(out, bitCount);
  out.push(...bits);
  writeRun(out, edges, last, 0);
  return out;
}

/** The inverse of `encodeFinished`. Throws a RangeError on bytes that it could not have made. */
export function decodeFinished(bytes: Uint8Array, floor: number): number[] {
  const reader = new VarintReader(bytes);
  const edges = [floor];
  let at = floor;
  const finish = (count: number): void => {
    if (count === 0) return;
    if (at === floor) throw new RangeError("it calls its own base finished");
    if (edges[edges.length - 1] === at) edges[edges.length - 1] = at + count;
    else edges.push(at, at + count);
    at += count;
  };
  while (!reader.done) {
    const token = reader.varint();
    finish(Math.floor(token / 4));
    const kind = token % 4;
    if (kind === ONE_OPEN) at += 1;
    else if (kind === OPEN_RUN) at += reader.varint();
    else if (kind === BITMAP) {
      const bitCount = reader.varint();
      const bits = reader.bytes(Math.ceil(bitCount / 8));
      for (let bit = 0; bit < bitCount; bit++) {
        if (((bits[bit >> 3] as number) >> (bit & 7)) & 1) finish(1);
        else at += 1;
      }
    } else throw new RangeError("it has a token of an unknown kind");
    if (!Number.isSafeInteger(at)) throw new RangeError("an offset in it is too large");
  }
  return edges;
}
