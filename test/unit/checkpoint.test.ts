import { readFileSync } from "node:fs";
import { crc32c } from "@node-rs/crc32";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  type Checkpoint,
  decodeCheckpoint,
  encodeCheckpoint,
  finishedRoomBytes,
  padCheckpoint,
} from "../../src/core/checkpoint/checkpoint.js";
import { decodeFinished, encodeFinished } from "../../src/core/checkpoint/finished-codec.js";
import { OffsetSet } from "../../src/core/collections/offset-set.js";
import { Usage } from "../../src/core/memory/usage.js";
import { Changes } from "../../src/core/partition/changes.js";
import { Progress } from "../../src/core/partition/progress.js";
import { Bench } from "../support/core-bench.js";
import { range, seeded } from "../support/until.js";

const runLength = fc.oneof(
  { weight: 8, arbitrary: fc.integer({ min: 1, max: 4 }) },
  fc.integer({ min: 1, max: 3000 }),
  fc.integer({ min: 1, max: 2 ** 31 - 1 }),
);
const edges = fc
  .tuple(fc.nat(), fc.array(fc.tuple(runLength, runLength), { maxLength: 150, size: "max" }))
  .map(([floor, runs]) => {
    const list = [floor * 4096];
    for (const length of runs.flat()) list.push(list[list.length - 1] + length);
    return list;
  });
const checkpoint = fc
  .record({
    epoch: fc.nat(),
    term: fc.integer({ min: 1, max: 9999 }),
    edges,
    attempts: fc.nat(500),
    waitMs: fc.nat(),
    hasExpired: fc.boolean(),
  })
  .map(({ attempts, waitMs, hasExpired, ...rest }): Checkpoint => {
    const notes = [
      {
        offset: rest.edges[0],
        attempts,
        waitMs,
        hasExpired,
        lease: attempts % 2 ? { term: 1, serial: attempts, ageMs: waitMs } : undefined,
      },
    ];
    return { ...rest, notes, topicId: "AAECAwQFBgcICQoLDA0ODw", writtenAtMs: 1_800_000_000_000 };
  });

test("a checkpoint reads back as it was written, padded or not", () => {
  const property = fc.property(checkpoint, (written) => {
    const { text } = encodeCheckpoint(written, 4096);
    for (const stored of [text, padCheckpoint(text, 4096)])
      expect(decodeCheckpoint(stored)).toEqual({ kind: "checkpoint", checkpoint: written });
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("under a limit that is too low, it drops finishes from the top, and never invents one", () => {
  const property = fc.property(checkpoint, fc.integer({ min: 160, max: 600 }), (written, maxChars) => {
    const { text, completeBelow } = encodeCheckpoint(written, maxChars);
    expect(text.length).toBeLessThanOrEqual(maxChars);
    expect(decodeCheckpoint(text)).toMatchObject({
      checkpoint: { edges: written.edges.filter((edge) => edge <= completeBelow) },
    });
  });
  fc.assert(property, { seed: 2, numRuns: 300 });
});

test("a checkpoint that is cut or altered is refused, or still says the same", () => {
  const property = fc.property(
    checkpoint,
    fc.nat(),
    fc.string({ maxLength: 3 }),
    fc.boolean(),
    (written, place, insert, cut) => {
      const { text } = encodeCheckpoint(written, 4096);
      const at = place % text.length;
      const decoded = decodeCheckpoint(text.slice(0, at) + (cut ? "" : insert + text.slice(at + 1)));
      expect(decoded).toEqual(
        decoded.kind === "checkpoint"
          ? { kind: "checkpoint", checkpoint: written }
          : { kind: "unusable", why: expect.any(String) },
      );
    },
  );
  fc.assert(property, { seed: 3, numRuns: 1000 });
});

test("any bytes under a right checksum give a refusal or rising edges", () => {
  const property = fc.property(fc.uint8Array({ minLength: 1, maxLength: 60, max: 140 }), (body) => {
    const crc = Buffer.alloc(4);
    crc.writeUInt32BE(crc32c(body));
    const decoded = decodeCheckpoint(`sublet1:${Buffer.concat([body, crc]).toString("base64url")}`);
    const read = decoded.kind === "checkpoint" ? decoded.checkpoint.edges : [0];
    expect(read.length % 2).toBe(1);
    expect(read.every((edge, index) => index === 0 || edge > read[index - 1])).toBe(true);
  });
  fc.assert(property, { seed: 4, numRuns: 3000 });
});

test("an offset set agrees with a plain set", () => {
  const property = fc.property(
    fc.array(fc.tuple(fc.nat(60), fc.integer({ min: 1, max: 6 })), { maxLength: 30 }),
    (ranges) => {
      const set = new OffsetSet([3]);
      const plain = new Set([0, 1, 2]);
      for (const [from, length] of ranges) {
        set.add(from, from + length);
        for (const offset of range(length, from)) plain.add(offset);
      }
      expect(range(70).map((offset) => set.has(offset))).toEqual(range(70).map((offset) => plain.has(offset)));
      expect(set.countMissing(0, 70)).toBe(70 - plain.size);
      expect(new Set(set.edges).size).toBe(set.edges.length);
    },
  );
  fc.assert(property, { seed: 5 });
});

test.each(range(40))("whichever admitted offsets finish, the finished set fits (seed %i)", (seed) => {
  const random = seeded(seed);
  const pick = (choices: number[]) => choices[Math.floor(random() * choices.length)];
  const roomBytes = finishedRoomBytes(pick([200, 1000, 4096]));
  const progress = new Progress(new OffsetSet([pick([0, 2 ** 40])]), new Changes(), new Usage());
  const [admitted, parked]: number[][] = [[], []];
  let position = progress.floor;
  let refusals = 0;
  for (const _ of range(30)) {
    const [holdRate, parkRate, gapRate, gap] = [
      pick([0, 0.002, 0.05, 0.5]),
      pick([0, 0, 0.3, 0.999]),
      pick([0, 0, 0.01, 0.5]),
      pick([1, 700, 5000, 2 ** 22]),
    ];
    for (const _ of range(4000)) {
      const fromPark = parked.length > 0 && random() < 0.05;
      const offset = fromPark ? parked.splice(Math.floor(random() * parked.length), 1)[0] : position++;
      const fits = progress.canAdmit(offset, roomBytes);
      if (!fits) refusals++;
      if (!fits || (!fromPark && random() < parkRate)) parked.push(offset);
      else {
        progress.admit(offset);
        if (random() < holdRate) admitted.push(offset);
        else progress.finish(offset);
      }
      if (!fromPark && random() < gapRate) {
        progress.skip(position, position + gap);
        position += gap;
      }
    }
    // The worst case is for every other one to finish.
    const worst = new OffsetSet(progress.finished.edges);
    for (const offset of admitted.filter((each) => each % 2 === 1)) worst.add(offset, offset + 1);
    for (const set of [progress.finished, worst]) {
      const { bytes, completeBelow } = encodeFinished(set.edges, roomBytes);
      expect(completeBelow).toBe(Infinity);
      expect(decodeFinished(Uint8Array.from(bytes), set.floor)).toEqual(set.edges);
    }
    if (random() < 0.3) for (const offset of admitted.splice(0, admitted.length >> 1)) progress.finish(offset);
  }
  expect(refusals).toBeGreaterThan(0);
});

test("leases that do not fit a hand-over are covered until the latest deadline", () => {
  const before = new Bench();
  const all = range(3000).map((offset) => ({ offset }));
  before.arrive(all);
  const leases = before.leases(before.connect({ maxMessages: 2900 }));
  const after = new Bench(
    {},
    decodeCheckpoint(encodeCheckpoint(before.ledger.snapshot(before.moment, true), 4096).text),
  );
  expect([after.ack(leases[100].id), after.extend(leases[101].id, 5000)]).toEqual([undefined, undefined]);

  after.arrive(all);
  const stream = after.connect({ maxMessages: 5000, leaseMs: 60_000 });
  expect(after.leases(stream).map(({ message }) => message.offset)).toEqual(range(100, 2900));
  after.wait(1000);
  expect(after.leases(stream)).toHaveLength(2898);
});

test("every stored checkpoint of every released format still opens", () => {
  const fixtures = JSON.parse(readFileSync(new URL("../fixtures/checkpoints.json", import.meta.url), "utf8"));
  expect(fixtures.length).toBeGreaterThan(3);
  for (const { text, checkpoint: stored } of fixtures) {
    const { blanket: leaseRange, ...rest } = stored;
    expect(decodeCheckpoint(text)).toEqual({ kind: "checkpoint", checkpoint: { leaseRange, ...rest } });
  }
});

const trailer = fc.record({
  controlInUse: fc.boolean(),
  place: fc.option(fc.integer({ min: 0, max: 2 ** 32 - 1 }), { nil: undefined }),
  leaderEpoch: fc.option(fc.nat(), { nil: undefined }),
});

test("a trailer reads back, takes no finish's room, and looks like padding to a reader that knows of none", () => {
  const property = fc.property(checkpoint, trailer, fc.integer({ min: 160, max: 900 }), (written, facts, maxChars) => {
    const without = encodeCheckpoint(written, maxChars);
    const { text, completeBelow } = encodeCheckpoint({ ...written, trailer: facts }, maxChars);
    expect([text.length <= maxChars, completeBelow]).toEqual([true, without.completeBelow]);
    const { edges } = written;
    const body = { checkpoint: { edges: edges.filter((edge) => edge <= completeBelow), trailer: undefined } };
    expect(decodeCheckpoint(text.split(".")[0])).toMatchObject(body);
    const { controlInUse } = facts;
    const stored = completeBelow === Infinity && without.text.length + 40 < maxChars ? facts : { controlInUse };
    expect(decodeCheckpoint(padCheckpoint(text, maxChars))).toMatchObject({ checkpoint: { trailer: stored } });
  });
  fc.assert(property, { seed: 5, numRuns: 500 });
});

test("dead letters that are due are kept as far as they fit, with as much of their errors as fits", () => {
  const letter = fc.tuple(fc.integer({ min: 1, max: 300 }), fc.nat(9), fc.constantFrom("", "no", "é".repeat(1024)));
  const property = fc.property(
    checkpoint,
    trailer,
    fc.array(letter, { minLength: 1, maxLength: 400, size: "max" }),
    fc.integer({ min: 160, max: 4096 }),
    (written, facts, letters, maxChars) => {
      let offset = written.edges[0];
      const deadLetters = letters.map(([gap, attempts, error]) => {
        offset += gap;
        return { offset, attempts, error };
      });
      const without = encodeCheckpoint(written, maxChars);
      const whole = { ...written, trailer: facts, deadLetters, leaseOrdering: "key" } as const;
      const { text, completeBelow } = encodeCheckpoint(whole, maxChars);
      expect([text.length <= maxChars, completeBelow]).toEqual([true, without.completeBelow]);
      const read = (decodeCheckpoint(text) as { checkpoint: Checkpoint }).checkpoint;
      expect(read.leaseOrdering).toBe("key");
      const kept = [...(read.deadLetters ?? [])].sort((a, b) => a.offset - b.offset);
      expect(kept).toEqual(
        kept.map(({ error }, index) => ({
          ...deadLetters[index],
          error: deadLetters[index].error.slice(0, error.length),
        })),
      );
      if (without.text.length + 150 + letters.length * 5 < maxChars) expect(kept).toHaveLength(letters.length);
      if (without.text.length + 100 < maxChars - JSON.stringify(deadLetters).length * 3)
        expect(kept).toEqual(deadLetters);
    },
  );
  fc.assert(property, { seed: 7, numRuns: 500 });
});

test("a cut partition keeps what is finished below the cut, and nothing above it", () => {
  const property = fc.property(checkpoint, fc.nat(), fc.integer({ min: -1, max: 1 }), (written, pick, shift) => {
    const at = Math.max(0, written.edges[pick % written.edges.length] + shift);
    const bench = new Bench({}, { kind: "checkpoint", checkpoint: written });
    const frame = { ...bench.ledger.frame(bench.moment), edges: [Math.min(written.edges[0], at)] };
    const kept = bench.ledgers.recover(bench.ledger, frame, bench.moment, at);
    kept.apply(bench.ledger.journal.describeAll(bench.moment));
    const { finished, rows } = kept;
    const before = new OffsetSet(written.edges);
    for (const offset of [at - 1, at, ...written.edges.flatMap((edge) => [edge - 1, edge])].filter((each) => each >= 0))
      expect(finished.has(offset)).toBe(offset < at && before.has(offset));
    expect(rows.size).toBe(written.notes.filter(({ offset }) => offset < at).length);
  });
  fc.assert(property, { seed: 6, numRuns: 200 });
});
