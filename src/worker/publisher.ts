import { setMaxListeners } from "node:events";
import { type CallOptions, Code, ConnectError } from "@connectrpc/connect";
import type { PublishResult } from "../../gen/sublet/v1/dispatch_pb.js";
import { type ConnectionOptions, connectDirect } from "../wire/connection.js";
import { checkOptions } from "./connect.js";
import { BATCH_OPTIONS } from "./options.js";
import { toPublishRequest } from "./publish-request.js";

/** Text is sent as UTF-8. For a key or a header, null and undefined are the same. */
export type Bytes = string | Uint8Array | null;

export interface OutgoingMessage {
  readonly key?: Bytes | undefined;
  /** Null is a tombstone. Undefined is refused. */
  readonly value: Bytes;
  /** Pairs, where a name repeats or order matters. */
  readonly headers?:
    | Readonly<Record<string, Bytes>>
    | readonly (readonly [string, Bytes])[]
    | ReadonlyMap<string, Bytes>
    | undefined;
  readonly partition?: number | undefined;
  readonly timestampMs?: number | undefined;
  /** No worker gets it before this time, at most 400 days ahead. A number is milliseconds since 1970. */
  readonly deliverAt?: Date | number | undefined;
  /** The same, counted from now by the server's clock. */
  readonly delayMs?: number | undefined;
}

export interface Publisher {
  /**
   * Resolves once Kafka has confirmed every message. A call that is repeated after an error can write some twice.
   * If an argument has the wrong form, it rejects with a TypeError and sends nothing.
   */
  publish(
    topic: string,
    messages: OutgoingMessage | readonly OutgoingMessage[],
    options?: { readonly atomic?: boolean },
  ): Promise<PublishResult[]>;
  close(): void;
}

/**
 * Some messages were not confirmed. `results` has one for each message. Those without an `error` were written,
 * those with `inDoubt` may have been, and the rest were not.
 */
export class PublishError extends Error {
  constructor(readonly results: readonly PublishResult[]) {
    const failed = results.filter(({ error }) => error !== "");
    const doubtful = failed.filter(({ inDoubt }) => inDoubt).length;
    const counts = [
      ...(doubtful < failed.length
        ? [`${failed.length - doubtful} of ${results.length} messages were not written`]
        : []),
      ...(doubtful > 0 ? [`${doubtful} of ${results.length} messages may or may not have been written`] : []),
    ];
    super(`${counts.join(", and ")}. ${failed[0]?.error}`);
  }
}

const PUBLISH_TIMEOUT_MS = 90_000;
/** For a call that was turned away unread, as when a proxy reloads. */
const MAX_RESENDS = 7;

/** HTTP/2 promises that a refused stream was not processed. Node reports the calls that a graceful GOAWAY left out as such. */
function wasNotProcessed(error: unknown): boolean {
  const cause = error instanceof ConnectError ? error.cause : undefined;
  return cause instanceof Error && cause.message === "Stream closed with error code NGHTTP2_REFUSED_STREAM";
}

/** Closing the connection ends a call that is under way. `closed` ends a resend, which would make a new one. */
async function withResends<T>(closed: AbortSignal, call: (options: CallOptions) => Promise<T>): Promise<T> {
  const deadlineMs = performance.now() + PUBLISH_TIMEOUT_MS;
  for (let resends = 0; ; resends++) {
    try {
      const timeoutMs = Math.max(1, Math.round(deadlineMs - performance.now()));
      return await call(resends === 0 ? { timeoutMs } : { timeoutMs, signal: closed });
    } catch (error) {
      if (resends === MAX_RESENDS || !wasNotProcessed(error)) throw error;
    }
  }
}

function newClosing(): AbortController {
  const closing = new AbortController();
  // Each resend listens to it.
  setMaxListeners(0, closing.signal);
  return closing;
}

export function createPublisher(options: ConnectionOptions = {}): Publisher {
  // A program may well give its worker and its publisher the same options.
  const isShared = typeof options === "object" && options !== null && "queue" in options;
  checkOptions("createPublisher", options, isShared ? BATCH_OPTIONS : [], "createPublisher({ server })");
  const { dispatch, close } = connectDirect(options);
  let closing = newClosing();
  return {
    close() {
      closing.abort(new ConnectError("connection aborted", Code.Canceled));
      closing = newClosing();
      close();
    },
    async publish(topic, outgoing, publishOptions) {
      const request = toPublishRequest(topic, outgoing, publishOptions);
      if (request.messages.length === 0) return [];
      const { results } = await withResends(closing.signal, (call) => dispatch.publish(request, call));
      if (results.some(({ error }) => error !== "")) throw new PublishError(results);
      return results;
    },
  };
}
