import type { Content, Header, Message } from "../../core/message.js";
import type { PartitionId } from "../../core/partition-id.js";
import type { Compression, Draft } from "../../log/log.js";
import { DEFAULT_MESSAGE_BYTES } from "../../log/own-topic.js";

// The stored form of a dead letter: the message as it was, with these headers after its own.
const HEADERS = {
  topic: "__dlq.errors.topic",
  partition: "__dlq.errors.partition",
  offset: "__dlq.errors.offset",
  group: "__dlq.errors.group",
  attempts: "__dlq.errors.delivery.count",
  error: "__dlq.errors.message",
  timestampMs: "__sublet.timestamp",
} as const;

export interface Failure extends PartitionId {
  readonly group: string;
  readonly attempts: number;
  readonly error: string;
}

/** The message that failed, as it was. */
export interface DeadLetter extends Failure, Content {
  readonly offset: number;
  readonly timestampMs: number;
}

/** Retention follows a record's timestamp, so the letter has the present one, and the original goes in a header. */
export function toDeadLetter(
  { key, value, headers, offset, timestampMs }: Message,
  failure: Failure,
  wallMs: number,
): Draft {
  const facts = { ...failure, offset, timestampMs };
  const added = Object.entries(HEADERS).map(
    ([fact, name]): Header => ({ key: name, value: Buffer.from(String(facts[fact as keyof typeof HEADERS])) }),
  );
  return { key, value, headers: [...headers, ...added], timestampMs: wallMs };
}

/** Undefined for a record that is no dead letter. */
export function fromDeadLetter({ key, value, headers }: Message): DeadLetter | undefined {
  const start = headers.findLastIndex((header) => header.key === HEADERS.topic);
  if (start < 0) return undefined;
  const added = new Map(headers.slice(start).map((header) => [header.key, Buffer.from(header.value ?? []).toString()]));
  const text = (fact: keyof typeof HEADERS): string => added.get(HEADERS[fact]) ?? "";
  const number = (fact: keyof typeof HEADERS, most = Number.MAX_SAFE_INTEGER): number =>
    /^\d+$/.test(text(fact)) ? Math.min(most, Number(text(fact))) : -1;
  return {
    key,
    value,
    headers: headers.slice(0, start),
    topic: text("topic"),
    partition: number("partition", 2 ** 31 - 1),
    offset: number("offset"),
    group: text("group"),
    attempts: number("attempts", 2 ** 31 - 1),
    error: text("error"),
    timestampMs: number("timestampMs"),
  };
}

/** A large message may have fitted its own topic only because it was compressed. */
export function compressionFor(drafts: readonly Draft[]): Compression {
  return drafts.some(({ value }) => (value?.length ?? 0) > DEFAULT_MESSAGE_BYTES / 2) ? "gzip" : "none";
}
