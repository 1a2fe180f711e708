import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { LeaseSchema, PullResponseSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { OwnLease } from "../../src/core/lease.js";
import { LeaseIdWriter } from "../../src/core/lease-id.js";
import { encodeLeases } from "../../src/rpc/lease-encoder.js";
import { fromWireLease, toWireLease } from "../../src/rpc/wire.js";
import { readLeases } from "../../src/worker/raw-lease.js";
import { message } from "../support/core-bench.js";

const bytes = fc.option(fc.uint8Array({ maxLength: 300, size: "max" }));
const header = fc.record({
  key: fc.string({ unit: "grapheme" }),
  value: bytes,
  rawKey: fc.option(fc.uint8Array(), { nil: undefined }),
});
const timestampMs = fc.oneof(fc.maxSafeInteger(), fc.constantFrom(0, -1, 2 ** 63));
const lease = fc
  .record({
    key: bytes,
    value: bytes,
    headers: fc.array(header, { maxLength: 3 }),
    offset: fc.maxSafeNat(),
    timestampMs,
    small: fc.nat(3),
    large: fc.nat(),
  })
  .map(({ small, large, ...content }) => {
    const ids = new LeaseIdWriter({ queue: "q", topic: "t", partition: small, epoch: large, term: 1 });
    return new OwnLease(ids, large, "t", small, { ...message({}), ...content }, small, large);
  });

test("the hand-written encoder gives the library's bytes, for own leases and forwarded ones", () => {
  const property = fc.property(fc.array(lease, { maxLength: 4 }), (leases) => {
    const expected = toBinary(PullResponseSchema, create(PullResponseSchema, { leases: leases.map(toWireLease) }));
    for (const list of [leases, leases.map(toWireLease).map(fromWireLease)]) {
      expect(toBinary(PullResponseSchema, { ...create(PullResponseSchema), $unknown: encodeLeases(1, list) })).toEqual(
        expected,
      );
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("the worker's quick decoder agrees with the library, also past a field that it does not know", () => {
  const fixed32 = [0xfd, 0x01, 1, 2, 3, 4];
  const property = fc.property(lease, fc.constantFrom([], fixed32), (one, extra) => {
    const [raw] = readLeases([Uint8Array.from([0, ...extra, ...toBinary(LeaseSchema, toWireLease(one))]).subarray(1)]);
    expect([raw.id, raw.value, raw.durationMs, raw.whole.offset]).toEqual([
      one.id,
      one.message.value,
      one.durationMs,
      BigInt(one.message.offset),
    ]);
  });
  fc.assert(property, { seed: 2, numRuns: 500 });
});
