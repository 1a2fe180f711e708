import { Code, ConnectError } from "@connectrpc/connect";
import { BufferPool } from "../core/collections/buffer-pool.js";
import { FRAME_HEAD_BYTES, FrameReader } from "../wire/frames.js";
import type { Request, Response } from "./listener.js";

const BINARY_STREAM = /^application\/(grpc|grpc-web|connect\+proto|grpc\+proto|grpc-web\+proto)$/i;

/** A worker that does not read keeps all of a frame's memory alive, so that has little slack. */
const frames = new BufferPool(8 * 1024 * 1024, 4);

/** Memory that is used again once `write` has sent a frame that lies in it. */
export function allocateFrame(bytes: number): Buffer {
  return frames.take(bytes);
}

/**
 * A way for a stream's messages round Connect's chain of iterators, which copies each three times and costs
 * more than a small batch of leases does. Connect still opens the call, sends its first answer, and ends it.
 */
export class DirectStream {
  /** Ends the latest write. */
  private written: (() => void) | undefined = undefined;

  private constructor(
    private readonly body: AsyncIterable<Uint8Array>,
    private readonly response: Response,
    private readonly maxMessageBytes: number,
  ) {}

  /** Undefined for a call in JSON, or with compressed requests. */
  static of(
    { headers }: Request,
    body: AsyncIterable<Uint8Array>,
    response: Response,
    maxMessageBytes: number,
  ): DirectStream | undefined {
    const isPlain = [headers["grpc-encoding"], headers["connect-content-encoding"]].every(
      (encoding) => encoding === undefined || encoding === "identity",
    );
    const isBinary = BINARY_STREAM.test(headers["content-type"] ?? "");
    return isPlain && isBinary ? new DirectStream(body, response, maxMessageBytes) : undefined;
  }

  get canWrite(): boolean {
    return this.response.headersSent;
  }

  /** The requests of a two-way stream. `emptied` is what Connect has in their place, and throws if a header is wrong. */
  async *read<T>(emptied: AsyncIterable<T>, parse: (message: Buffer) => T): AsyncGenerator<T> {
    yield* emptied;
    const reader = new FrameReader(this.maxMessageBytes);
    // Not `for await`: leaving one early would destroy the stream before the error is sent.
    const chunks = this.body[Symbol.asyncIterator]();
    for (let next = await chunks.next(); !next.done; next = await chunks.next()) {
      for (const frame of reader.read(next.value)) yield parseFrame(frame, parse);
    }
    reader.end();
  }

  /** For one caller at a time. Resolves once the frame has left, or the call has ended. */
  write(frame: Uint8Array, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      if (this.written === undefined) signal.addEventListener("abort", () => this.written?.(), { once: true });
      this.written = resolve;
      (this.response as NodeJS.WritableStream).write(frame, (error) => {
        if (!error && !signal.aborted) frames.giveBack(frame);
        resolve();
      });
    });
  }
}

function parseFrame<T>(frame: Buffer, parse: (message: Buffer) => T): T {
  if (frame[0] !== 0)
    throw new ConnectError("a message is marked as compressed, but the call names no encoding", Code.Internal);
  try {
    return parse(frame.subarray(FRAME_HEAD_BYTES));
  } catch (error) {
    throw new ConnectError(`parse binary: ${(error as Error).message}`, Code.Internal);
  }
}
