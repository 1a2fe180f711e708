import { isAscii } from "node:buffer";
import { fromBinary } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import {
  type AckRequest,
  AckRequestSchema,
  type SettleRequest,
  SettleRequestSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";
import { LIMITS } from "./limits.js";

const tagOf = ({ number }: { number: number }, type: WireType): number => (number << 3) | type;
const REQUEST_ID = tagOf(SettleRequestSchema.field.requestId, WireType.Varint);
const ACK = tagOf(SettleRequestSchema.field.ack, WireType.LengthDelimited);
const LEASE_ID = tagOf(AckRequestSchema.field.leaseIds, WireType.LengthDelimited);
const WAIT = tagOf(AckRequestSchema.field.waitForCommit, WireType.Varint);

/** As the library would read it. It calls into the runtime for each id, so the usual ack is read by hand. */
export function decodeSettleRequest(bytes: Buffer): SettleRequest {
  return decodeUsualAck(bytes) ?? fromBinary(SettleRequestSchema, bytes);
}

export function decodeAckRequest(bytes: Buffer): AckRequest {
  return decodeUsualIds(bytes) ?? fromBinary(AckRequestSchema, bytes);
}

function decodeUsualAck(bytes: Buffer): SettleRequest | undefined {
  const reader = new BinaryReader(bytes);
  let requestId = 0n;
  if (bytes[0] === REQUEST_ID) {
    reader.pos++;
    requestId = BigInt(reader.uint64());
  }
  if (bytes[reader.pos++] !== ACK || reader.uint32() !== reader.len - reader.pos) return undefined;
  const value = decodeUsualIds(bytes.subarray(reader.pos));
  return value && { $typeName: "sublet.v1.SettleRequest", requestId, settlement: { case: "ack", value } };
}

/** Fields in order, and all ASCII, which also means that each id's length is one byte. */
function decodeUsualIds(ack: Buffer): AckRequest | undefined {
  if (!isAscii(ack)) return undefined;
  const text = ack.toString("latin1");
  const leaseIds: string[] = [];
  let at = 0;
  while (ack[at] === LEASE_ID && leaseIds.length <= LIMITS.leaseIds) {
    const start = at + 2;
    at = start + (ack[at + 1] ?? 0);
    leaseIds.push(text.slice(start, at));
  }
  const waitForCommit = ack[at] === WAIT && ack[at + 1] === 1;
  if (at + (waitForCommit ? 2 : 0) !== ack.length) return undefined;
  return { $typeName: "sublet.v1.AckRequest", leaseIds, waitForCommit };
}
