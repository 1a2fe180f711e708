import { expect, test } from "vitest";
import { OffsetSet } from "../../src/core/collections/offset-set.js";
import { Usage } from "../../src/core/memory/usage.js";
import { hashKey } from "../../src/core/partition/key-hash.js";
import { KeyOrder, LONG_LINE } from "../../src/core/partition/key-order.js";
import { MAX_ROW_ATTEMPTS, MAX_ROW_TERMS_AGO, ROW_STATES, type Row } from "../../src/core/partition/rows/row.js";
import { Rows } from "../../src/core/partition/rows/rows.js";
import { range, seeded } from "../support/until.js";

// These use enough values to split and merge pages, chunks and buckets.

const SPAN = 6000;
/** The second lies across a point at which offsets stop sharing their high bits. */
const STARTS = [0, 2 ** 33 - SPAN / 2];
const rowAt = (offset: number, changes: Partial<Row> = {}): Row => ({
  offset,
  state: "parked",
  dueAtMs: 0,
  scheduledAtMs: 0,
  isWaived: false,
  keyHash: 1,
  attempts: 0,
  hasExpired: false,
  serial: 0,
  termsAgo: 0,
  wasNacked: false,
  timestampMs: -1,
  error: "",
  ...changes,
});

test.each(range(6))("a large offset set agrees with a plain one (seed %i)", (seed) => {
  const random = seeded(seed);
  const below = (most: number) => Math.floor(random() * most);
  const marks = new Map<number, number>();
  const set = new OffsetSet([3], (offset, change) => marks.set(offset, (marks.get(offset) ?? 0) + change));
  const plain = range(SPAN * 4).map((offset) => offset < 3);
  for (const step of range(12_000)) {
    const length = random() < 0.0005 ? below(3000) : 1 + below(2);
    const from = below(plain.length - length - 1);
    set.add(from, from + length);
    plain.fill(true, from, from + length);
    if (step % 1000 > 0) continue;
    const edges = range(plain.length - 1, 1).filter((offset) => plain[offset] !== plain[offset - 1]);
    const missing = range(plain.length).filter((offset) => !plain[offset]);
    const [start, end] = [below(SPAN), SPAN + below(SPAN)];
    const inside = missing.filter((offset) => offset >= start && offset < end);
    expect(set.edges).toEqual(edges);
    expect([...marks].flatMap(([offset, count]) => (count ? [offset] : [])).sort((a, b) => a - b)).toEqual(edges);
    expect([set.runCount, set.ceiling]).toEqual([edges.length >> 1, edges.at(-1)]);
    expect([set.countMissing(0, plain.length), set.countMissing(start, end)]).toEqual([missing.length, inside.length]);
    expect([set.nextMissing(start), set.pastMissing(start, 50)]).toEqual([inside[0], inside[49] + 1]);
  }
  set.add(0, plain.length);
  expect([set.edges, set.countAboveFloor]).toEqual([[plain.length], 0]);
});

test.each(range(6))("rows agree with a Map, and give all their memory back (seed %i)", (seed) => {
  const random = seeded(seed);
  const below = (most: number) => Math.floor(random() * most);
  const start = STARTS[seed % 2];
  const usage = new Usage();
  const rows = new Rows(usage);
  const model = new Map<number, Row>();
  for (let nowMs = 0; nowMs < 30_000; nowMs++) {
    const offset = start + (nowMs < 2000 && seed < 2 ? nowMs * 3 : below(SPAN));
    const row = model.get(offset);
    expect(rows.stateOf(offset)).toBe(row?.state);
    if (random() < (nowMs < 15_000 ? 0.2 : 0.9)) expect(rows.delete(offset)).toBe(model.delete(offset));
    else if (row !== undefined) {
      model.set(offset, { ...row, state: ROW_STATES[below(4)] });
      rows.setState(offset, (model.get(offset) as Row).state);
    } else {
      const added = rowAt(offset, {
        state: ROW_STATES[below(4)],
        dueAtMs: nowMs + below(5000),
        keyHash: hashKey(`${offset}`),
        attempts: [0, 1, 2, MAX_ROW_ATTEMPTS][below(4)],
        hasExpired: random() < 0.5,
        serial: [0, 65_535][below(2)],
        termsAgo: [0, 1, MAX_ROW_TERMS_AGO][below(3)],
        wasNacked: random() < 0.5,
        timestampMs: [-1, 0, 1_800_000_000_000][below(3)],
        error: ["", "no", `error ${below(50)}`][below(3)],
      });
      rows.add(added);
      model.set(offset, added);
    }
    if (nowMs % 1500 > 0) continue;
    rows.advance(nowMs);
    for (const each of model.values())
      if (each.state === "delayed" && each.dueAtMs <= nowMs) model.set(each.offset, { ...each, state: "due" });
    const all = [...model.values()].sort((a, b) => a.offset - b.offset);
    const first = (list: Row[]) => list.find((each) => each.offset >= offset)?.offset ?? Infinity;
    const inState = (state: string) => all.filter((each) => each.state === state);
    expect(JSON.stringify([...rows.inStates(ROW_STATES)])).toBe(JSON.stringify(all));
    expect([...rows.withAttempts()]).toHaveLength(all.filter(({ attempts }) => attempts > 0).length);
    expect(Object.values(rows.counts)).toEqual(ROW_STATES.map((state) => inState(state).length));
    expect(rows.next(offset)).toBe(first(all));
    for (const limit of [0, 1, 2, Infinity]) {
      const wanted = inState("due").filter(({ hasExpired, attempts }) => !hasExpired || attempts < limit);
      expect(rows.nextDue(offset, limit)).toBe(first(wanted));
    }
    expect(rows.nextDueMs).toBeLessThanOrEqual(Math.min(...inState("delayed").map(({ dueAtMs }) => dueAtMs)));
  }
  for (const offset of model.keys()) rows.delete(offset);
  expect([rows.size, usage.bookkeepingBytes, usage.inheritedBytes]).toEqual([0, 0, 0]);
});

test("rows whose errors all differ share the gist of them", () => {
  const usage = new Usage();
  const rows = new Rows(usage);
  for (const offset of range(50_000)) rows.add(rowAt(offset, { error: `order 7f-${offset} was not found` }));
  expect([rows.get(0)?.error, rows.get(49_999)?.error]).toEqual(["order 7f-0 was not found", "order # was not found"]);
  expect(usage.bookkeepingBytes / 50_000).toBeLessThan(65);
});

test.each(STARTS)("each key's rows are found in order, from offset %i", (start) => {
  const random = seeded(1);
  const usage = new Usage();
  const rows = new Rows(usage);
  const keys = new KeyOrder("key", rows, () => start, usage, 5);
  const model = new Map<number, number[]>();
  for (const offset of range(SPAN * 3, start)) {
    const keyHash = hashKey(`${Math.floor(random() ** 4 * SPAN)}`);
    rows.add(rowAt(offset, { keyHash }));
    expect(keys.joinAsRow(keyHash, offset)).toBe(!model.has(keyHash));
    model.set(keyHash, [...(model.get(keyHash) ?? []), offset]);
  }
  for (const shrinksAgain of [true, false]) {
    for (const [keyHash, offsets] of model) {
      const line = keys.lineOf(keyHash);
      expect(range(line.length).map((place) => line.at(place))).toEqual(offsets);
      if (shrinksAgain) keys.shrink(line, () => false);
      expect(keys.find(keyHash) === undefined).toBe(shrinksAgain && offsets.length < LONG_LINE);
    }
  }
});

test("a million keys that differ little have a million hashes", () => {
  expect(new Set(range(1_000_000).map((number) => hashKey(`customer-${number}`))).size).toBe(1_000_000);
});
