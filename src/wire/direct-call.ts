import type { DescMethodStreaming } from "@bufbuild/protobuf";
import type { Transport } from "@connectrpc/connect";
import { createAsyncIterable, type UniversalClientFn } from "@connectrpc/connect/protocol";
import { FRAME_HEAD_BYTES, FrameReader } from "./frames.js";

/** Above any message that Kafka can hold. */
const MAX_RESPONSE_BYTES = 2 ** 31;

/** Sends frames, and passes each answer to `received`, still encoded. It ends as the call does. */
export type DirectCall = (
  method: DescMethodStreaming,
  frames: AsyncIterable<Uint8Array>,
  signal: AbortSignal,
  received: (message: Buffer) => void,
) => Promise<void>;

/**
 * Streaming calls whose messages go round Connect's chain of iterators, which costs more than a small batch
 * of jobs does. Connect still makes the call, and reads its headers, its trailers and its errors.
 */
export function directCalls(
  http: UniversalClientFn,
  transportOver: (http: UniversalClientFn) => Transport,
): DirectCall {
  return async (method, frames, signal, received) => {
    const transport = transportOver(async (request) => {
      const response = await http({ ...request, body: frames });
      return { ...response, body: divert(response.body, received) };
    });
    const { message } = await transport.stream(method, signal, undefined, undefined, createAsyncIterable([]));
    for await (const _ of message);
  };
}

/** Leaves only the frames with flags, such as the one that ends a Connect stream. */
async function* divert(
  body: AsyncIterable<Uint8Array>,
  received: (message: Buffer) => void,
): AsyncIterable<Uint8Array> {
  const reader = new FrameReader(MAX_RESPONSE_BYTES);
  for await (const chunk of body) {
    for (const frame of reader.read(chunk)) {
      if (frame[0] === 0) received(frame.subarray(FRAME_HEAD_BYTES));
      else yield frame;
    }
  }
  reader.end();
}
