import { IdleReason, type Header as WireHeader, type Lease as WireLease } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Lease } from "../core/lease/lease.js";
import type { Header } from "../core/message.js";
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
