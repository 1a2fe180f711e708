import { readFileSync } from "node:fs";
import { crc32c } from "@node-rs/crc32";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  type Checkpoint,
  decodeCheckpoint,
  encodeCheckpoint,
  padCheckpoint,
  patchRoomBytes,
} from "../../src/core/checkpoint/checkpoint.js";
import { type Entry, type PatchItem, PatchWriter, readPatch } from "../../src/core/checkpoint/patch.js";
import { decodeStateKey, decodeStateRecord, encodeStateKey } from "../../src/core/checkpoint/state-record.js";
import { hashKey } from "../../src/core/partition/key-hash.js";
import { emptyCheckpoint } from "../../src/core/partition/ledger.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const HEADER = { term: 9, writtenAtMs: 1e12, ordering: "key", delayMs: 86_400_000 } as const;
const TOPIC_ID = "AAECAwQFBgcICQoLDA0ODw";
const gap = fc.constantFrom(0, 0, 0, 1, 40, 2 ** 34);
const entry = fc
  .record({
    attempts: fc.oneof(fc.nat(1), fc.nat()),
    hasExpired: fc.boolean(),
    waitMs: fc.constantFrom(0, 1, 3_600_000),
    lease: fc.option(fc.record({ term: fc.nat(9), serial: fc.nat(), ageMs: fc.nat() }), { nil: undefined }),
    error: fc.constantFrom("", "no", "é\u0000\n"),
    keyHash: fc.constantFrom(-1, 0, 1, 2 ** 53 - 1),
    isDeadLetter: fc.boolean(),
    timestampMs: fc.constantFrom(-1, 0, 1_800_000_000_000),
  })
  .map((each) => (each.attempts === 0 && each.hasExpired ? { ...each, hasExpired: false, isWaived: true } : each));
const items = fc.array(fc.tuple(gap, fc.oneof(entry, fc.constantFrom(1, 2, 2 ** 32))), { maxLength: 40 }).map((all) => {
  let at = 0;
  return all.map(([skipped, item], index): PatchItem => {
    // Two runs that touch are one.
    const from = at + (skipped || Number(typeof item === "number" && typeof all[index - 1]?.[1] === "number"));
    at = from + (typeof item === "number" ? item : 1);
    return typeof item === "number" ? { from, to: at } : { ...item, offset: from, bytes: item.lease ? 77 : 0 };
  });
});

function write(all: readonly PatchItem[]) {
  const writer = new PatchWriter(HEADER);
  for (const item of all) {
    if ("from" in item) writer.finished(item.from, item.to);
    else writer.entry(item);
  }
  return writer.end();
}

function read(patch: Uint8Array) {
  const all: PatchItem[] = [];
  readPatch(patch, (item) => all.push(item));
  return all;
}

/** A sound patch with some bytes changed, put in or cut off, or else noise. */
const damaged = fc.oneof(
  fc.uint8Array({ maxLength: 60 }),
  fc
    .tuple(items, fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.array(fc.nat(255), { maxLength: 9 })), { maxLength: 3 }))
    .map(([all, edits]) => {
      const bytes = [...write(all)];
      for (const [at, count, added] of edits) bytes.splice(at % (bytes.length + 1), count, ...added);
      return Uint8Array.from(bytes);
    }),
);

/** Whether it ran to its end. Anything that it throws must be a RangeError. */
function accepts(decode: () => unknown) {
  try {
    decode();
    return true;
  } catch (error) {
    expect(error).toBeInstanceOf(RangeError);
    return false;
  }
}

test("a patch reads back as it was written", () => {
  fc.assert(
    fc.property(items, (all) => void expect(read(write(all))).toEqual(all)),
    { seed: 1, numRuns: 500 },
  );
});

test("any bytes as a patch are refused, or give a ledger that works and frees its memory", () => {
  const outcomes = new Set<boolean>();
  const property = fc.property(damaged, (patch) => {
    const bench = new Bench({ ordering: "key" });
    const id = { topic: "t", partition: 1 };
    const recovery = bench.ledgers.recover(id, { ...emptyCheckpoint(7, TOPIC_ID, 0), term: 9 }, bench.moment);
    const isAccepted = accepts(() => recovery.apply(patch));
    outcomes.add(isAccepted);
    if (!isAccepted) return;
    expect(recovery.lineUp(Infinity)).toBe(true);
    const ledger = bench.ledgers.open(id, recovery, bench.nowMs);
    const again = read(ledger.journal.describeAll(bench.moment));
    const finishes = (all: PatchItem[]) => all.filter((item) => "from" in item);
    for (const { from } of finishes(again)) expect(finishes(read(patch)).some((run) => run.from === from)).toBe(true);
    bench.wait(31 * 86_400_000);
    bench.ledgers.close(ledger);
    expect(bench.usage.bookkeepingBytes).toBe(0);
  });
  fc.assert(property, { seed: 2, numRuns: 3000 });
  expect(outcomes.size).toBe(2);
});

test("any bytes as a record, a key or a spilled checkpoint are read or refused", () => {
  const outcomes = new Set<string>();
  const property = fc.property(damaged, fc.json(), (bytes, json) => {
    outcomes.add(`record ${accepts(() => decodeStateRecord(Buffer.concat([Buffer.of(1), bytes])))}`);
    expect(decodeStateKey(json) ?? decodeStateKey(Buffer.from(bytes).toString())).toBeUndefined();
    const sealed = Buffer.concat([bytes, Buffer.alloc(4)]);
    sealed.writeUInt32BE(crc32c(Buffer.from(bytes)), bytes.length);
    outcomes.add(decodeCheckpoint(`sublet2:${sealed.toString("base64url")}`).kind);
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
  expect([...outcomes].sort()).toEqual(["checkpoint", "record false", "record true", "unusable"]);
});

test("a spilled checkpoint with the largest numbers and a full patch fits, and reads back", () => {
  for (const maxChars of [160, 171, 229, 1000, 4096]) {
    const written: Checkpoint = {
      epoch: 2 ** 32 - 1,
      term: 2 ** 28,
      topicId: TOPIC_ID,
      writtenAtMs: 4e12,
      edges: [2 ** 50],
      notes: [],
      leaseRange: { belowOffset: 2 ** 51, waitMs: 2 ** 32, firstLeaseTerm: 1 },
      leaseOrdering: "key",
      trailer: { controlInUse: true, place: 2 ** 32 - 1, leaderEpoch: 2 ** 31 - 1 },
      spilled: {
        head: { offset: 2 ** 50, checksum: 2 ** 32 - 1 },
        finishedCount: 2 ** 50,
        patch: Buffer.alloc(patchRoomBytes(maxChars), 7),
      },
    };
    const { text } = encodeCheckpoint(written, maxChars);
    expect(text.length).toBeLessThanOrEqual(maxChars);
    expect(decodeCheckpoint(padCheckpoint(text, maxChars))).toEqual({ kind: "checkpoint", checkpoint: written });
  }
});

test.each([
  { count: 20, error: "order 19 timed out", isWhole: true },
  { count: 400, error: "order # timed out", isWhole: true },
  { count: 900, error: undefined, isWhole: false },
])("the last of $count notes in a checkpoint has the error $error", ({ count, error, isWhole }) => {
  const notes = range(count).map((offset) => {
    return { offset, attempts: 1, hasExpired: false, waitMs: 60_000, error: `order ${offset} timed out` };
  });
  const encoded = encodeCheckpoint(
    { ...emptyCheckpoint(7, TOPIC_ID, 0), notes, trailer: { controlInUse: false } },
    4096,
  );
  const { checkpoint } = decodeCheckpoint(encoded.text) as { checkpoint: Checkpoint };
  expect([checkpoint.notes[count - 1]?.error, encoded.isWhole]).toEqual([error, isWhole]);
});

test("the stored samples of a spilled partition still open", () => {
  const stored = JSON.parse(readFileSync(new URL("../fixtures/spilled-state.json", import.meta.url), "utf8"));
  const plain = (value: unknown) => JSON.parse(JSON.stringify(value));
  for (const [key, hash] of Object.entries(stored.keyHashes)) expect(hashKey(key)).toBe(hash);
  const { spilled, ...frame } = (decodeCheckpoint(stored.commit.text) as { checkpoint: Checkpoint }).checkpoint;
  expect(plain({ ...frame, ...spilled, patch: read(spilled?.patch as Uint8Array) })).toEqual(stored.commit.checkpoint);
  expect(stored.records.length).toBeGreaterThan(1);
  for (const { key, value, content } of stored.records) {
    expect(encodeStateKey(decodeStateKey(key) as never)).toBe(key);
    const record = decodeStateRecord(Buffer.from(value, "base64"));
    expect(plain({ ...record, patch: read(record.patch) as Entry[] })).toEqual(content);
  }
});
