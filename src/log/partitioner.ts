import type { Draft } from "./log.js";
import { LogError } from "./log-error.js";

const MULTIPLIER = 0x5bd1e995;
const KAFKA_SEED = 0x9747b28c;

/** MurmurHash2 with Kafka's seed. kafkajs has one too, but it works in BigInts and takes microseconds a key. */
function murmur2(key: Uint8Array): number {
  const bytes = Buffer.from(key.buffer, key.byteOffset, key.length);
  const whole = bytes.length & ~3;
  let hash = KAFKA_SEED ^ bytes.length;
  for (let at = 0; at < whole; at += 4) {
    const word = Math.imul(bytes.readInt32LE(at), MULTIPLIER);
    hash = Math.imul(hash, MULTIPLIER) ^ Math.imul(word ^ (word >>> 24), MULTIPLIER);
  }
  if (whole < bytes.length) hash = Math.imul(hash ^ bytes.readUIntLE(whole, bytes.length - whole), MULTIPLIER);
  hash = Math.imul(hash ^ (hash >>> 13), MULTIPLIER);
  return hash ^ (hash >>> 15);
}

/** Chooses partitions as the Java client does for keys, and each in turn for messages without one. */
export class Partitioner {
  private readonly turns = new Map<string, number>();

  /** Throws, before anything is written, if a draft names a partition that the topic does not have. */
  place(topic: string, partitionCount: number, drafts: readonly Draft[]): number[] {
    let turn = this.turns.get(topic) ?? 0;
    const partitions = drafts.map(({ partition, key }, index) => {
      if (partition === undefined) return (key === null ? turn++ : murmur2(key) & 0x7fffffff) % partitionCount;
      if (partition < partitionCount) return partition;
      throw new LogError(
        "invalid",
        `messages[${index}].partition is ${partition}, but topic "${topic}" has only 0 to ${partitionCount - 1}`,
      );
    });
    this.turns.set(topic, turn % partitionCount);
    return partitions;
  }
}
