import { ByteReader } from "../../core/records/byte-reader.js";
import { Encoder } from "../kafkajs/internals.js";

// Kafka's consumer protocol is the envelope of what members tell each other, so that Kafka's tools can describe
// the group. Sublet itself reads only the user data.

export const PROTOCOL_TYPE = "consumer";

export type TopicPartitions = readonly (readonly [topic: string, partitions: readonly number[]])[];

/**
 * Kafka lets the commits of a topic expire if no member lists it. With no list at all it cannot tell which topics
 * are in use, and keeps the commits of all.
 */
export function wrapSubscription(topics: readonly string[] | undefined, userData: Buffer): Buffer {
  const out = new Encoder().writeInt16(0).writeInt32(topics?.length ?? -1);
  for (const topic of topics ?? []) out.writeString(topic);
  return out.writeBytes(userData).buffer;
}

export function wrapAssignment(topics: TopicPartitions, userData: Buffer): Buffer {
  const out = new Encoder().writeInt16(0).writeInt32(topics.length);
  for (const [topic, numbers] of topics) {
    out.writeString(topic).writeInt32(numbers.length);
    for (const number of numbers) out.writeInt32(number);
  }
  return out.writeBytes(userData).buffer;
}

/** Throws if it is malformed. */
export function unwrap(kind: "subscription" | "assignment", bytes: Buffer): Buffer {
  const reader = new ByteReader(bytes, 2);
  reader.array(() => [reader.string(), kind === "assignment" && reader.array(() => reader.int32())]);
  return reader.slice(reader.int32());
}
