import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { crc32c } from "@node-rs/crc32";
import fc from "fast-check";
import { expect, test } from "vitest";
import { PullResponseSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { BufferPool } from "../../src/core/collections/buffer-pool.js";
import { OffsetSet } from "../../src/core/collections/offset-set.js";
import { leasesOf } from "../../src/core/lease/lease.js";
import { idsOf, LeaseIdReader, LeaseIdWriter } from "../../src/core/lease/lease-id.js";
import { Run } from "../../src/core/lease/run.js";
import { RunTable } from "../../src/core/lease/run-table.js";
import { Admission } from "../../src/core/partition/admission.js";
import { WireSlab } from "../../src/core/records/wire-message.js";
import { AT, ATTRIBUTE } from "../../src/kafka/records/batch-layout.js";
import { decodeBatches, scanBatches } from "../../src/kafka/records/decode-batches.js";
import { encodeBatch } from "../../src/kafka/records/encode-batch.js";
import { encodeGrantFrame } from "../../src/rpc/lease-encoder.js";
import { fromWireRun, toWireLease, toWireRun } from "../../src/rpc/wire.js";
import { readResponse } from "../../src/wire/raw-lease.js";
import { runLeaseId } from "../../src/wire/run-ids.js";
import { RunLease } from "../../src/wire/run-lease.js";
import { Bench } from "../support/core-bench.js";
import { range } from "../support/until.js";

const PRODUCER = { producerId: "1", producerEpoch: 0, baseSequence: 0, transactional: false };
const SCOPE = { queue: "q", topic: "t", partition: 3, epoch: 7, term: 2 };

const bytes = fc.option(fc.uint8Array({ maxLength: 200 }));
const name = fc.oneof({ arbitrary: fc.string({ unit: "grapheme" }), weight: 30 }, fc.constant("sublet-deliver-at"));
const draft = fc.record({
  key: bytes,
  value: bytes,
  headers: fc.array(fc.record({ key: name, value: bytes }), { maxLength: 2 }),
  timestampMs: fc.oneof({ arbitrary: fc.nat(100_000), weight: 30 }, fc.constantFrom(-1, 2 ** 40)),
});
const batch = fc
  .record({
    drafts: fc.array(draft, { minLength: 1, maxLength: 90, size: "max" }),
    compression: fc.constantFrom("none", "none", "gzip", "lz4"),
    offset: fc.oneof(fc.nat(), fc.constant(2 ** 40)),
    usesAppendTime: fc.boolean(),
    /** Offsets at its end that compaction has emptied. */
    tail: fc.constantFrom(0, 0, 5),
  })
  .map(({ drafts, compression, offset, usesAppendTime, tail }) => {
    const encoded = Buffer.from(encodeBatch(drafts, { ...PRODUCER, compression }));
    encoded.writeBigInt64BE(BigInt(offset));
    encoded.writeInt32BE(drafts.length - 1 + tail, AT.lastOffsetDelta);
    if (usesAppendTime) encoded[AT.attributes + 1] |= ATTRIBUTE.logAppendTime;
    return resealed(encoded);
  });

function resealed(encoded: Buffer) {
  encoded.writeUInt32BE(crc32c(encoded.subarray(AT.attributes)), AT.crc);
  return encoded;
}

const stretchesIn = (encoded: Buffer) =>
  [...scanBatches(new WireSlab(encoded), [], "t-0", 0)].flatMap((piece) => piece.stretch ?? []);

function contentOf(pieces: () => Iterable<object>) {
  try {
    const all = [...pieces()];
    const messages = all.flatMap(
      ({ stretch, messages }) => messages ?? stretch.view(stretch.firstOffset, stretch.endOffset),
    );
    return {
      nextOffset: all.at(-1)?.nextOffset,
      messages: messages.map(({ offset, timestampMs, key, value, headers, bytes }) => [
        offset,
        timestampMs,
        key,
        value,
        headers,
        bytes,
      ]),
    };
  } catch (error) {
    return error.kind;
  }
}

test("stretches hold what decoding gives, also where a batch is damaged, and no scheduled message", () => {
  const damage = fc.option(fc.tuple(fc.nat(), fc.integer({ min: 1, max: 255 })), { freq: 2 });
  let found = 0;
  const property = fc.property(batch, damage, (encoded, flip) => {
    if (flip !== null) encoded[AT.records + (flip[0] % (encoded.length - AT.records))] ^= flip[1];
    resealed(encoded);
    const expected = contentOf(() => decodeBatches(encoded, [], "t-0", 0));
    expect(contentOf(() => scanBatches(new WireSlab(encoded), [], "t-0", 0))).toEqual(expected);
    for (const stretch of expected === "corrupt" ? [] : stretchesIn(encoded)) {
      found++;
      for (const message of stretch.view(stretch.firstOffset, stretch.endOffset)) {
        expect(message.lastHeader("sublet-deliver-at")).toBeUndefined();
        expect(stretch.sizes.between(message.offset, message.offset + 1)).toBe(message.bytes);
      }
    }
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
  expect(found).toBeGreaterThan(50);
});

test("the library and another replica read in a run exactly the leases that it stands for", () => {
  const property = fc.property(batch, fc.nat(), (encoded, place) => {
    for (const stretch of stretchesIn(encoded)) {
      const from = stretch.firstOffset + (place % 3);
      const run = new Run(new LeaseIdWriter(SCOPE), "t", 3, stretch, from, stretch.endOffset, 1234);
      const expected = leasesOf([run]).map(toWireLease);
      const frame = encodeGrantFrame({ leases: 1, runs: 5 }, { leases: [], runs: [run] }, (n) => Buffer.alloc(n, 0xff));
      const byLibrary = toBinary(PullResponseSchema, create(PullResponseSchema, { runs: [toWireRun(run)] }));
      expect(fromBinary(PullResponseSchema, new Uint8Array(frame.subarray(5)))).toEqual(
        fromBinary(PullResponseSchema, byLibrary),
      );
      const [sent] = readResponse(frame.subarray(5)).runs;
      const leases = RunLease.eachOf(sent);
      expect(leases.map(({ id, whole }) => ({ ...whole, id }))).toEqual(expected);
      expect(leases.map(({ value }) => value ?? undefined)).toEqual(expected.map(({ value }) => value));
      expect(leasesOf([fromWireRun(sent)]).map(toWireLease)).toEqual(expected);
    }
  });
  fc.assert(property, { seed: 2, numRuns: 60 });
});

test("a span that the library makes is read as its leases, and one that is altered as none", () => {
  const property = fc.property(fc.maxSafeNat(), fc.integer({ min: 1, max: 300 }), (most, count) => {
    const offset = Math.floor(most / 2);
    const writer = new LeaseIdWriter(SCOPE);
    const reader = new LeaseIdReader();
    const id = runLeaseId(writer.prefix, offset, count);
    expect(idsOf(reader.read(id))).toEqual(range(count, offset).map((each) => writer.write(each, 1)));
    for (const altered of [`${id}0`, `${id}+2`, `${id}+1`, `${id}+`, id.slice(0, -1)])
      expect(reader.read(altered)).toBeUndefined();
  });
  fc.assert(property, { seed: 3 });
  expect(runLeaseId("orders::0:1a2b:1", 500, 1)).toBe("orders::0:1a2b:1:500:1:516395353");
  expect(runLeaseId("orders::0:1a2b:1", 500, 20)).toBe("orders::0:1a2b:1:500:1:1042419922+20");
});

test("a table of runs gives each offset once, with its own run's terms", () => {
  const pair = fc.tuple(fc.nat(12), fc.integer({ min: 1, max: 30 }));
  const property = fc.property(fc.array(pair), fc.array(fc.tuple(fc.nat(200), fc.nat(40))), (runs, takes) => {
    const table = new RunTable();
    const model = new Map<number, number>();
    let end = 0;
    runs.forEach(([gap, count], terms) => {
      table.add(terms, end + gap, end + gap + count);
      for (const offset of range(count, end + gap)) model.set(offset, terms);
      end += gap + count;
    });
    for (const [from, count] of takes) {
      const taken = table
        .take(from, from + count + 1)
        .flatMap((part) => range(part.to - part.from, part.from).map((offset) => [offset, part.terms]));
      expect(taken).toEqual([...model].filter(([offset]) => offset >= from && offset <= from + count));
      for (const [offset] of taken) model.delete(offset);
      expect(table.count).toBe(model.size);
      expect(range(end).map((offset) => table.find(offset))).toEqual(range(end).map((offset) => model.get(offset)));
    }
  });
  fc.assert(property, { seed: 4, numRuns: 200 });
});

test("admitting a run stops where admitting one offset at a time does", () => {
  const property = fc.property(
    fc.integer({ min: 60, max: 900 }),
    fc.array(fc.nat(1500), { maxLength: 12 }),
    (room, counts) => {
      const [whole, single] = range(2).map(() => new Admission(new OffsetSet([1000])));
      let from = 1000;
      for (const count of counts) {
        let to = from;
        while (to < from + count && single.allows(to, room)) single.admit(to++);
        expect(whole.admitFrom(from, from + count, room)).toBe(to);
        expect(whole.worstBytes).toBe(single.worstBytes);
        from = to;
      }
    },
  );
  fc.assert(property, { seed: 5 });
});

/** A ledger with 100 messages of 10 bytes at hand, whose memory counts the times that it is given back. */
function atHand() {
  const bench = new Bench();
  const drafts = range(100).map((n) => ({
    key: null,
    value: Buffer.from(`${n}`.padEnd(10)),
    headers: [],
    timestampMs: 1,
  }));
  const freed = { count: 0 };
  const slab = new WireSlab(encodeBatch(drafts, { ...PRODUCER, compression: "none" }), () => freed.count++);
  const [{ stretch }] = scanBatches(slab, [], "t-0", 0);
  expect(bench.ledger.unopened.take({ stretch, endOffset: 100, followingCount: 100, sinceMs: 0 })).toBe(true);
  const span = (from: number, count: number) => runLeaseId("q:t:0:7:1", from, count);
  return { bench, slab, freed, span, finished: bench.ledger.progress.finished };
}

test("a run keeps to a stream's places and bytes, and a partial ack frees exactly its part", () => {
  const { bench, span, finished } = atHand();
  const stream = bench.connect({ maxMessages: 64, maxBytes: 405 });
  expect(bench.leases(stream).map(({ message }) => message.offset)).toEqual(range(40));
  expect(bench.ack(span(10, 15))).toBeUndefined();
  expect([stream.credit.heldCount, stream.credit.heldBytes, finished.edges]).toEqual([25, 250, [0, 10, 25]]);
  expect(bench.ack(span(0, 40))).toBeUndefined();
  expect([stream.credit.heldCount, finished.edges]).toEqual([0, [40]]);
});

test("an id or a span that reaches past what was leased finishes nothing there", () => {
  const { bench, span, finished } = atHand();
  bench.leases(bench.connect({ maxMessages: 20 }));
  bench.ledger.listing.list(-1, undefined, 5, bench.nowMs);
  expect([bench.ack(span(22, 1)), bench.ack(span(70, 1)), bench.ack(span(10, 50))]).toEqual(
    range(3).map(() => "invalid-id"),
  );
  expect(finished.edges).toEqual([0, 10, 20]);
});

test("what is left of a run is listed, expires and comes again as any lease does, and then keeps no fetch alive", () => {
  const { bench, slab, freed, span } = atHand();
  const stream = bench.connect({ maxMessages: 100, leaseMs: 2000 });
  while (bench.plan().nextMs <= bench.nowMs);
  const { grants } = stream.takeDelivery();
  expect(grants.every((grant) => grant instanceof Run)).toBe(true);
  slab.release();
  for (const run of grants) run.sent();
  bench.ack(span(1, 98));
  expect(bench.ledger.snapshot(bench.moment, false).edges).toEqual([0, 1, 99]);
  expect(freed.count).toBe(0);

  bench.nowMs = 1999;
  bench.ledgers.advance(bench.nowMs);
  expect([freed.count, stream.credit.heldCount]).toEqual([1, 2]);
  slab.data.fill(0);
  bench.nowMs = 2000;
  bench.ledgers.advance(bench.nowMs);
  expect(stream.takeDelivery().lostLeaseIds).toEqual([span(0, 1), span(99, 1)]);
  const again = bench.leases(stream).map(({ attempt, message }) => `${attempt} ${Buffer.from(message.value)}`.trim());
  expect(again.sort()).toEqual(["2 0", "2 99"]);
  expect(bench.ack(span(0, 100))).toBe("leased-again");
});

test("an operator can skip a message that is at hand and has not been opened", () => {
  const { bench, finished } = atHand();
  expect(bench.ledger.resolve(90, "skip", "someone", bench.nowMs)).toBeUndefined();
  expect(finished.edges).toEqual([0, 90, 91]);
  expect(bench.leases(bench.connect({ maxMessages: 200 }))).toHaveLength(99);
});

test("a hand-over lists the leases of a run, and a closed ledger holds no memory", () => {
  const { bench, span } = atHand();
  bench.leases(bench.connect({ maxMessages: 6 }));
  bench.ack(span(1, 3));
  const { notes } = bench.ledger.snapshot(bench.moment, true);
  expect(notes.map(({ offset, lease }) => [offset, lease?.serial]).sort()).toEqual(
    [0, 4, 5].map((offset) => [offset, 1]),
  );
  expect(bench.ledgers.close(bench.ledger)).toHaveLength(3);
  expect([bench.usage.bookkeepingBytes, bench.usage.payloadBytes]).toEqual([0, 0]);
});

test("a pool lends memory to one user at a time, and keeps no more than its limit", () => {
  const pool = new BufferPool(200_000, 1.25);
  const first = range(3).map(() => pool.take(90_000));
  for (const buffer of [...first, first[2], Buffer.alloc(90_000)]) pool.giveBack(buffer);
  const second = range(3).map(() => pool.take(90_000));
  expect(second.map(({ buffer }) => first.findIndex((each) => each.buffer === buffer))).toEqual([2, 1, -1]);
  pool.giveBack(second[0]);
  expect(pool.take(20_000).buffer.byteLength).toBeLessThanOrEqual(25_000);
});
