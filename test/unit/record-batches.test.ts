import { readFileSync } from "node:fs";
import { crc32c } from "@node-rs/crc32";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AT } from "../../src/kafka/records/batch-layout.js";
import { MAX_INFLATED_BYTES } from "../../src/kafka/records/compression.js";
import { decodeBatches } from "../../src/kafka/records/decode-batches.js";
import { encodeBatch } from "../../src/kafka/records/encode-batch.js";
import { LogError } from "../../src/log/log-error.js";
import { range } from "../support/until.js";

// Batches as Apache Kafka's Java client wrote them, one for each codec. Message i has the value "i" padded to 200 bytes.
const fixtures: Record<string, string> = JSON.parse(
  readFileSync(new URL("../fixtures/java-batches.json", import.meta.url), "utf8"),
);
const batches = Object.values(fixtures).map((text) => Buffer.from(text, "base64"));
const expected = range(20).map((number) => `k${number % 3} ${String(number).padEnd(200, ".")}`);
const PRODUCER = { producerId: "1", producerEpoch: 0, baseSequence: 0, transactional: false };

const messagesOf = (bytes: Buffer) => [...decodeBatches(bytes, [], "t-0", 0)].flatMap(({ messages }) => messages);

function read(bytes: Buffer) {
  try {
    return messagesOf(bytes).map(
      ({ key, value, headers }) =>
        `${Buffer.from(key ?? [])} ${Buffer.from(value ?? [])}${headers.map((header) => header.key)}`,
    );
  } catch (error) {
    expect(error).toBeInstanceOf(LogError);
    expect(error).toMatchObject({
      kind: "corrupt",
      message: expect.stringMatching(/^t-0 is stopped at offset \d+, at a batch that cannot be read: ./),
    });
    return "refused";
  }
}

function resealed(batch: Buffer) {
  batch.writeInt32BE(batch.length - AT.leaderEpoch, AT.length);
  batch.writeUInt32BE(crc32c(batch.subarray(AT.attributes)), AT.crc);
  return batch;
}

const damage = fc.record({
  batch: fc.constantFrom(...batches),
  place: fc.nat(),
  flip: fc.integer({ min: 1, max: 255 }),
});

test("the Java client's batches decode, with every codec", () => {
  expect(Object.keys(fixtures)).toEqual(["none", "gzip", "snappy", "lz4", "zstd"]);
  for (const batch of batches) expect(read(batch)).toEqual(expected);
});

test("a batch that is cut short gives nothing, and one that is altered never gives a wrong record", () => {
  const property = fc.property(damage, ({ batch, place, flip }) => {
    expect(read(batch.subarray(0, place % batch.length))).toEqual([]);
    const altered = Buffer.from(batch);
    altered[place % batch.length] ^= flip;
    // The CRC does not cover the base offset, the length or the leader's epoch.
    expect(place % batch.length >= AT.magic ? ["refused"] : ["refused", [], expected]).toContainEqual(read(altered));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("damage under a right CRC gives an error or the declared records, and never a hang or a crash", () => {
  const property = fc.property(damage, fc.boolean(), ({ batch, place, flip }, cut) => {
    const at = AT.records + (place % (batch.length - AT.records));
    const altered = Buffer.from(cut ? batch.subarray(0, at) : batch);
    if (!cut) altered[at] ^= flip;
    const result = read(resealed(altered));
    if (cut) expect(["refused", expected]).toContainEqual(result);
    else if (result !== "refused") expect(result).toHaveLength(expected.length);
  });
  fc.assert(property, { seed: 2, numRuns: 1500 });
});

test.each(["gzip", "snappy", "lz4"] as const)("%s stops at the limit on inflating", (compression) => {
  const draft = { key: null, value: Buffer.alloc(MAX_INFLATED_BYTES + 1), headers: [], timestampMs: 0 };
  expect(() => messagesOf(encodeBatch([draft], { ...PRODUCER, compression }))).toThrow(
    "inflates past the limit of 128 MiB",
  );
});

test("a record that is held keeps little else alive, and a header's name keeps its bytes", () => {
  const headers = [{ key: "\ufffd", rawKey: Buffer.from([0xff]), value: null }];
  const drafts = range(5000).map(() => ({ key: null, value: Buffer.alloc(200), headers, timestampMs: 0 }));
  const held = messagesOf(encodeBatch(drafts, { ...PRODUCER, compression: "none" }))[2500];
  expect(held.value?.buffer.byteLength).toBeLessThanOrEqual(32 * 1024);
  expect(held.detach().value?.buffer.byteLength).toBeLessThan(220);
  expect(held.detach().headers).toEqual(headers);
});

test.each(["none", "lz4"] as const)(
  "a large batch (%s) comes in small pieces, from the one that has the offset",
  (compression) => {
    const drafts = range(300).map(() => ({ key: null, value: Buffer.alloc(10), headers: [], timestampMs: 0 }));
    const pieces = [...decodeBatches(encodeBatch(drafts, { ...PRODUCER, compression }), [], "t-0", 130)];
    expect(pieces.flatMap(({ messages }) => messages.map(({ offset }) => offset))).toEqual(range(172, 128));
    expect(pieces.map(({ nextOffset }) => nextOffset)).toEqual([192, 256, 300]);
    // What has been inflated stays in memory until the last piece.
    const inflated = compression === "none" ? 0 : expect.toSatisfy((bytes) => bytes > 3000);
    expect(pieces.map(({ restBytes }) => restBytes)).toEqual([inflated, inflated, undefined]);
  },
);
