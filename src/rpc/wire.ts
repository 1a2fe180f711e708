import {
  IdleReason,
  type Header as WireHeader,
  type Lease as WireLease,
  type Run as WireRun,
} from "../../gen/sublet/v1/dispatch_pb.js";
import type { Lease } from "../core/lease/lease.js";
import { LeaseIdWriter } from "../core/lease/lease-id.js";
import { Run } from "../core/lease/run.js";
import type { Header } from "../core/message.js";
import { Stretch } from "../core/records/stretch.js";
import { WireSlab } from "../core/records/wire-message.js";
import type { Idle, IdleCause } from "../queue/index.js";
import { clampTimestamp } from "./lease-encoder.js";

// Messages on the hot path are written as literals, which spares `create` a walk over their fields.

export function toWireHeader({ key, value, rawKey }: Header): WireHeader {
  return { $typeName: "sublet.v1.Header", key, value: value ?? undefined, rawKey };
}

export function fromWireHeader({ key, value, rawKey }: WireHeader): Header {
  return { key, value: value ?? null, rawKey };
}

export function toWireLease({ id, topic, partition, message, attempt, durationMs }: Lease): WireLease {
  return {
    $typeName: "sublet.v1.Lease",
    id,
    topic,
    partition,
    offset: BigInt(message.offset),
    key: message.key ?? undefined,
    value: message.value ?? undefined,
    headers: message.headers.map(toWireHeader),
    timestampMs: BigInt(clampTimestamp(message.timestampMs)),
    attempt,
    durationMs,
  };
}

export function toWireRun({ ids, topic, partition, stretch, from, to, durationMs }: Run): WireRun {
  return {
    $typeName: "sublet.v1.Run",
    idPrefix: ids.prefix,
    topic,
    partition,
    firstOffset: BigInt(from),
    records: stretch.records(from, to),
    baseTimestampMs: BigInt(stretch.base.timestampMs),
    usesAppendTime: stretch.base.usesAppendTime,
    durationMs,
  };
}

/** For a run from another replica. Throws a RangeError if it is not what a replica sends. */
export function fromWireRun(run: WireRun): Run {
  const { buffer, byteOffset, length } = run.records;
  const slab = new WireSlab(Buffer.from(buffer, byteOffset, length));
  const base = { timestampMs: Number(run.baseTimestampMs), usesAppendTime: run.usesAppendTime };
  const stretch = Stretch.startingAt(Number(run.firstOffset), slab, base);
  if (stretch?.endAt !== length) throw new RangeError("a run's records are malformed");
  const { firstOffset, endOffset } = stretch;
  return new Run(
    new LeaseIdWriter(run.idPrefix),
    run.topic,
    run.partition,
    stretch,
    firstOffset,
    endOffset,
    run.durationMs,
  );
}

const IDLE_REASONS: Readonly<Record<IdleCause, IdleReason>> = {
  paused: IdleReason.PAUSED,
  "worker-full": IdleReason.WORKER_FULL,
  "rate-limit": IdleReason.RATE_LIMIT,
  "in-flight-limit": IdleReason.IN_FLIGHT_LIMIT,
  unreachable: IdleReason.KAFKA_UNREACHABLE,
  blocked: IdleReason.BLOCKED,
  "checkpoint-full": IdleReason.CHECKPOINT_FULL,
  "buffer-full": IdleReason.BUFFER_FULL,
  "kafka-quota": IdleReason.KAFKA_QUOTA,
  fetching: IdleReason.FETCHING,
  "open-transaction": IdleReason.OPEN_TRANSACTION,
  waiting: IdleReason.WAITING_ON_KEYS_OR_RETRIES,
  "caught-up": IdleReason.CAUGHT_UP,
};

export function toWireIdle(idle: Idle | undefined): { idleReason: IdleReason; idleDetail: string } {
  return idle
    ? { idleReason: IDLE_REASONS[idle.cause], idleDetail: idle.detail }
    : { idleReason: IdleReason.UNSPECIFIED, idleDetail: "" };
}
