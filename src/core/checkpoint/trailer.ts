import { crc32c } from "@node-rs/crc32";
import { VarintReader, writeVarint } from "../collections/varint.js";

/** Facts about a checkpoint's surroundings. They follow it after a dot, where every release allows for padding. */
export interface Trailer {
  /** Whether the control topic exists, and so may hold a pause. */
  readonly controlInUse: boolean;
  /** As `placeOf` gives it, for where the checkpoint was written. */
  readonly place?: number | undefined;
  /** The partition's leader epoch under which the offsets were read. */
  readonly leaderEpoch?: number | undefined;
}

const CONTROL_IN_USE = 1;
const HAS_PLACE = 2;
const HAS_LEADER_EPOCH = 4;
const CHECK_BYTES = 2;

/** A digest of a cluster and a topic's name. It differs when a tool has copied a commit to another topic. */
export function placeOf(clusterId: string, topic: string): number {
  return crc32c(`${clusterId}/${topic}`);
}

export function encodeTrailer({ controlInUse, place, leaderEpoch }: Trailer): string {
  const out = [
    (controlInUse ? CONTROL_IN_USE : 0) |
      (place === undefined ? 0 : HAS_PLACE) |
      (leaderEpoch === undefined ? 0 : HAS_LEADER_EPOCH),
  ];
  for (const value of [place, leaderEpoch]) if (value !== undefined) writeVarint(out, value);
  const bytes = Buffer.from(out);
  return Buffer.concat([bytes, checkOf(bytes)]).toString("base64url");
}

/** Undefined for one that is absent or damaged. Flags and fields that a later release adds are passed over. */
export function decodeTrailer(text: string): Trailer | undefined {
  const bytes = Buffer.from(text, "base64url");
  const body = bytes.subarray(0, -CHECK_BYTES);
  if (body.length === 0 || !checkOf(body).equals(bytes.subarray(body.length))) return undefined;
  try {
    const reader = new VarintReader(body);
    const flags = reader.varint();
    const place = flags & HAS_PLACE ? reader.varint() : undefined;
    const leaderEpoch = flags & HAS_LEADER_EPOCH ? reader.varint() % 2 ** 31 : undefined;
    return { controlInUse: (flags & CONTROL_IN_USE) !== 0, place, leaderEpoch };
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function checkOf(bytes: Buffer): Buffer {
  const check = Buffer.alloc(CHECK_BYTES);
  check.writeUInt16BE(crc32c(bytes) & 0xffff);
  return check;
}
