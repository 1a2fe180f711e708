import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter } from "@bufbuild/protobuf/wire";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  AckRequestSchema,
  LeaseSchema,
  PullResponseSchema,
  SettleRequestSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";
import { type Lease, OwnLease } from "../../src/core/lease/lease.js";
import { LeaseIdWriter } from "../../src/core/lease/lease-id.js";
import { contentBytes } from "../../src/core/message.js";
import { encodeGrantFrame, encodeGrants } from "../../src/rpc/lease-encoder.js";
import { RelayedLease } from "../../src/rpc/relayed-lease.js";
import { decodeSettleRequest } from "../../src/rpc/settle-decoder.js";
import { toWireLease } from "../../src/rpc/wire.js";
import { FrameReader } from "../../src/wire/frames.js";
import { RawLease, readResponse } from "../../src/wire/raw-lease.js";
import { message } from "../support/core-bench.js";

const FIELDS = { leases: 1, runs: 5 };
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
    topic: fc.constantFrom("t", "u", "long".repeat(60)),
  })
  .map(({ small, large, topic, ...content }) => {
    const ids = new LeaseIdWriter({ queue: "q", topic, partition: small, epoch: large, term: 1 });
    return new OwnLease(
      ids,
      large,
      topic,
      small,
      { ...message({}), ...content, bytes: contentBytes(content) },
      small,
      large,
    );
  });

test("the hand-written encoder gives the library's bytes, for own leases and forwarded ones", () => {
  const property = fc.property(fc.array(lease, { maxLength: 4 }), (leases) => {
    const expected = toBinary(PullResponseSchema, create(PullResponseSchema, { leases: leases.map(toWireLease) }));
    const relayed = readResponse(Buffer.from(expected)).leases.map((raw) => new RelayedLease(raw));
    const parts = (one: Lease) => [toWireLease(one), one.message.bytes];
    expect(relayed.map(parts)).toEqual(leases.map(parts));
    for (const list of [leases, relayed]) {
      const grants = { leases: list, runs: [] };
      expect(
        toBinary(PullResponseSchema, { ...create(PullResponseSchema), $unknown: encodeGrants(FIELDS, grants) }),
      ).toEqual(expected);
      const frame = encodeGrantFrame(FIELDS, grants, (length) => Buffer.alloc(length, 0xff));
      expect(frame.toString("hex")).toBe(Buffer.from(encodeEnvelope(0, expected)).toString("hex"));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500, endOnFailure: true });
});

test("the worker's quick decoder agrees with the library, also past fields that it does not know", () => {
  const unknown = [
    { no: 31, wireType: 5, data: new Uint8Array(4).fill(0x8a) },
    { no: 32, wireType: 1, data: new Uint8Array(8).fill(0x8a) },
  ];
  const property = fc.property(fc.array(lease, { maxLength: 3 }), fc.subarray(unknown), (sent, $unknown) => {
    const extra = toBinary(LeaseSchema, { ...create(LeaseSchema), $unknown });
    const wire = sent.map((one) => Buffer.concat([extra, toBinary(LeaseSchema, toWireLease(one))]));
    const fields = wire.map((one) => new BinaryWriter().tag(1, 2).bytes(one).finish());
    const rest = toBinary(PullResponseSchema, create(PullResponseSchema, { lostLeaseIds: ["a"], idleReason: 2 }));
    const { leases, ...others } = readResponse(Buffer.concat([Buffer.alloc(1), rest, ...fields, extra]).subarray(1));
    expect(others).toEqual({ runs: [], lostLeaseIds: ["a"], idleReason: 2, idleDetail: "" });
    expect(leases.map(({ id, value, durationMs, whole }) => [id, value, durationMs, whole.offset])).toEqual(
      sent.map(({ id, message, durationMs }) => [id, message.value, durationMs, BigInt(message.offset)]),
    );
    if (sent.length === 0) return;
    const ack = toBinary(AckRequestSchema, { ...create(AckRequestSchema), $unknown: [RawLease.encodeIds(leases)] });
    expect(fromBinary(AckRequestSchema, ack).leaseIds).toEqual(sent.map(({ id }) => id));
  });
  fc.assert(property, { seed: 2, numRuns: 500 });
});

test("the server's quick decoder of acks agrees with the library, on good requests and damaged ones", () => {
  const id = fc.oneof(fc.string(), fc.string({ unit: "grapheme" }), fc.constant("x".repeat(200)));
  const value = fc.record({ leaseIds: fc.array(id, { maxLength: 4 }), waitForCommit: fc.boolean() });
  const request = fc.record({
    requestId: fc.bigInt(0n, 2n ** 64n - 1n),
    settlement: fc.record({ case: fc.constantFrom("ack", "ack", "extend"), value }),
  });
  const outcome = (decode: () => unknown) => {
    try {
      return decode();
    } catch {
      return "refused";
    }
  };
  const damage = fc.option(fc.tuple(fc.nat(), fc.nat(255), fc.boolean()));
  const property = fc.property(request, damage, (init, harm) => {
    let bytes = Buffer.from(toBinary(SettleRequestSchema, create(SettleRequestSchema, init as never)));
    if (harm?.[2]) bytes = bytes.subarray(0, harm[0] % bytes.length);
    else if (harm) bytes[harm[0] % bytes.length] = harm[1];
    expect(outcome(() => decodeSettleRequest(bytes))).toEqual(outcome(() => fromBinary(SettleRequestSchema, bytes)));
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
});

test("frames come out whole wherever the stream is cut, and one that is too long or unfinished is an error", () => {
  const property = fc.property(fc.array(fc.uint8Array()), fc.array(fc.nat(12)), (messages, cuts) => {
    const frames = messages.map((one) => Buffer.from(encodeEnvelope(0, one)));
    const stream = Buffer.concat(frames);
    const reader = new FrameReader(100);
    let at = 0;
    const chunks = [...cuts, stream.length].map((length) => {
      at += length;
      return stream.subarray(at - length, at);
    });
    expect(chunks.flatMap((chunk) => reader.read(chunk))).toEqual(frames);
    reader.end();
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
  const frame = encodeEnvelope(0, new Uint8Array(11));
  expect(() => new FrameReader(10).read(frame.subarray(0, 5))).toThrow("11 bytes is over the limit of 10");
  const unfinished = new FrameReader(11);
  unfinished.read(frame.subarray(0, 15));
  expect(() => unfinished.end()).toThrow("ended inside a message");
});
