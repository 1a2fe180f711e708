import { createRequire } from "node:module";
import type { Socket } from "node:net";

// kafkajs's lower layers have no types and no promise of stability. Its version is pinned, and
// this folder is the only place that reaches into it.
const require = createRequire(import.meta.url);

export function internal<T>(path: string): T {
  return require(`kafkajs/src/${path}`) as T;
}

export interface Encoder {
  readonly buffer: Buffer;
  writeInt8(value: number): Encoder;
  writeInt16(value: number): Encoder;
  writeInt32(value: number): Encoder;
  writeString(value: string | null): Encoder;
  writeBytes(value: Buffer | null): Encoder;
  writeBuffer(value: Buffer): Encoder;
  writeUVarInt(value: number): Encoder;
  writeUVarIntString(value: string | null): Encoder;
}

export const Encoder = internal<new (initialBytes?: number) => Encoder>("protocol/encoder");

export interface WireRequest {
  readonly apiKey: number;
  readonly apiVersion: number;
  readonly apiName: string;
  encode(): Promise<Encoder>;
}

/**
 * A request and how to read its answer, in any of a range of versions. A connection uses the highest that its
 * broker has too. Error codes are left in the answer for the caller.
 */
export interface Call<T> {
  readonly apiKey: number;
  readonly apiName: string;
  readonly minVersion: number;
  readonly maxVersion: number;
  /** Of the messages that it writes. */
  readonly bytes?: number;
  encode(version: number): Encoder | Promise<Encoder>;
  /** An answer's `clientSideThrottleTime` is how long Kafka wants the connection's next request held back. */
  decode(payload: Buffer, version: number): T | Promise<T>;
}

export type ApiVersions = Record<number, { readonly minVersion: number; readonly maxVersion: number } | undefined>;

export interface RawConnection {
  readonly socket?: Socket;
  /** How long Kafka accepts the sign-in for, in milliseconds. 0 for no limit. */
  readonly sessionLifetime: { toNumber(): number };
  readonly requestQueue: {
    scheduleCheckPendingRequests(): void;
    maybeThrottle(waitMs: number): void;
    fulfillRequest(response: { size: number; correlationId: number; payload: Buffer }): void;
    destroy(): void;
  };
  connect(): Promise<unknown>;
  authenticate(): Promise<void>;
  setVersions(versions: ApiVersions): void;
  setSupportAuthenticationProtocol(supported: boolean): void;
  send<T>(call: {
    request: WireRequest;
    response: { decode(payload: Buffer): Promise<T>; parse(data: T): Promise<T> };
    logResponseError: boolean;
  }): Promise<T>;
}

export const RawConnection = internal<new (options: Record<string, unknown>) => RawConnection>("network/connection");

export const { errorCodes } = internal<{
  errorCodes: readonly { type: string; code: number; retriable: boolean; message: string }[];
}>("protocol/error");
