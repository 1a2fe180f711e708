import type { MessageInitShape } from "@bufbuild/protobuf";
import { type Duration, durationFromMs, timestampFromMs } from "@bufbuild/protobuf/wkt";
import {
  Cause,
  type GetLagResponseSchema,
  MessageState,
  type OpenMessageSchema,
  type RecordSchema,
} from "../../../gen/sublet/v1/admin_pb.js";
import type { QueueLag } from "../../admin/lag.js";
import type { Content } from "../../core/message.js";
import type { Description, MessageState as StateName } from "../../core/partition/description.js";
import type { Place } from "../../core/partition-id.js";
import type { Cause as CauseName } from "../../queue/index.js";
import { clampTimestamp } from "../lease-encoder.js";
import { toWireHeader } from "../wire.js";

const SHOWN = { bytes: 64 * 1024, headers: 100, headerBytes: 4096 };

export const STATES: Readonly<Record<StateName, MessageState>> = {
  ready: MessageState.READY,
  leased: MessageState.LEASED,
  delayed: MessageState.DELAYED,
  scheduled: MessageState.SCHEDULED,
  parked: MessageState.PARKED,
  "dead-lettering": MessageState.DEAD_LETTERING,
};

type Shouted<Name extends string> = Name extends `${infer Head}-${infer Rest}`
  ? `${Uppercase<Head>}_${Shouted<Rest>}`
  : Uppercase<Name>;

export function toWireCause(cause: CauseName): Cause {
  return Cause[cause.toUpperCase().replaceAll("-", "_") as Shouted<CauseName>];
}

/** Some of an object's numbers, as the BigInts that 64-bit fields take. */
export function bigInts<Key extends string>(
  numbers: Readonly<Record<NoInfer<Key>, number>>,
  ...keys: Key[]
): Record<Key, bigint> {
  return Object.fromEntries(keys.map((key) => [key, BigInt(numbers[key])])) as Record<Key, bigint>;
}

export function toWireSpan(ms: number | undefined): Duration | undefined {
  return ms === undefined ? undefined : durationFromMs(Math.round(ms));
}

export function toWireLag({
  partitions,
  outcomes,
  bufferBytes,
}: QueueLag): Omit<MessageInitShape<typeof GetLagResponseSchema>, "$typeName" | "$unknown"> {
  return {
    partitions: partitions.map((each) => ({
      ...each,
      ...bigInts(
        each,
        "startOffset",
        "endOffset",
        "committedOffset",
        "position",
        "lag",
        "backlog",
        "ready",
        "leased",
        "delayed",
        "parked",
        "scheduled",
      ),
      oldestAge: durationFromMs(Math.round(each.oldestAgeMs)),
      nextScheduled: each.nextScheduledMs === undefined ? undefined : timestampFromMs(each.nextScheduledMs),
      retentionLeft: toWireSpan(each.retentionLeftMs),
    })),
    totalLag: BigInt(partitions.reduce((sum, { lag }) => sum + lag, 0)),
    totalBacklog: BigInt(partitions.reduce((sum, { backlog }) => sum + backlog, 0)),
    outcomes: bigInts(outcomes, "acked", "nacked", "expired", "deadLettered", "filtered", "missed", "skipped"),
    bufferBytes: BigInt(bufferBytes),
  };
}

/** A key is part of the payload, which only `admin` may see. */
export function toWireMessage(message: Description, withKey: boolean): MessageInitShape<typeof OpenMessageSchema> {
  return {
    ...message,
    offset: BigInt(message.offset),
    state: STATES[message.state],
    key: withKey && message.key !== undefined ? Buffer.from(message.key, "latin1") : undefined,
    // A worker's error text often quotes the payload.
    lastError: withKey ? message.lastError : "",
    heldFor: durationFromMs(Math.round(message.heldForMs)),
    dueIn: durationFromMs(Math.round(message.dueInMs)),
  };
}

export function toWireRecord(
  { topic, partition, offset }: Place,
  { key, value, headers }: Content,
  timestampMs: number,
): MessageInitShape<typeof RecordSchema> {
  return {
    topic,
    partition,
    offset: BigInt(offset),
    key: key?.subarray(0, SHOWN.bytes),
    value: value?.subarray(0, SHOWN.bytes),
    headers: headers
      .slice(0, SHOWN.headers)
      .map((header) => toWireHeader({ ...header, value: header.value?.subarray(0, SHOWN.headerBytes) ?? null })),
    timestampMs: BigInt(clampTimestamp(timestampMs)),
    valueBytes: BigInt(value?.length ?? 0),
  };
}
