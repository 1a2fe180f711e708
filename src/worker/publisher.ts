import type { PublishResult } from "../../gen/sublet/v1/dispatch_pb.js";
import { type ConnectionOptions, connect } from "./connection.js";

/** Text is sent as UTF-8. Null and absent are the same. */
export type Bytes = string | Uint8Array | null;

export interface OutgoingMessage {
  readonly key?: Bytes | undefined;
  /** Null is a tombstone. */
  readonly value: Bytes;
  /** Pairs, where a name repeats or order matters. */
  readonly headers?: Readonly<Record<string, Bytes>> | readonly (readonly [string, Bytes])[] | undefined;
  readonly partition?: number | undefined;
  readonly timestampMs?: number | undefined;
}

export interface Publisher {
  /** Resolves once Kafka has confirmed every message. A call that is repeated after an error can write some twice. */
  publish(
    topic: string,
    messages: OutgoingMessage | readonly OutgoingMessage[],
    options?: { readonly atomic?: boolean },
  ): Promise<PublishResult[]>;
  close(): void;
}

/** Some messages were not written. `results` has one for each message, and those without an `error` were. */
export class PublishError extends Error {
  constructor(readonly results: readonly PublishResult[]) {
    const failed = results.filter(({ error }) => error !== "");
    super(`${failed.length} of ${results.length} messages were not written. ${failed[0]?.error}`);
  }
}

const PUBLISH_TIMEOUT_MS = 90_000;

function toBytes(bytes: Bytes | undefined): Uint8Array | undefined {
  return typeof bytes === "string" ? Buffer.from(bytes) : (bytes ?? undefined);
}

export function createPublisher(options: ConnectionOptions = {}): Publisher {
  const { dispatch, close } = connect(options);
  return {
    close,
    async publish(topic, outgoing, { atomic = false } = {}) {
      const messages = [outgoing].flat().map(({ key, value, headers = [], partition, timestampMs }) => ({
        key: toBytes(key),
        value: toBytes(value),
        headers: (Array.isArray(headers)
          ? (headers as [string, Bytes][])
          : Object.entries(headers as Record<string, Bytes>)
        ).map(([name, bytes]) => ({ key: name, value: toBytes(bytes) })),
        partition,
        timestampMs: timestampMs === undefined ? undefined : BigInt(timestampMs),
      }));
      if (messages.length === 0) return [];
      const { results } = await dispatch.publish({ topic, messages, atomic }, { timeoutMs: PUBLISH_TIMEOUT_MS });
      if (results.some(({ error }) => error !== "")) throw new PublishError(results);
      return results;
    },
  };
}
