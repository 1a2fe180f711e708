import { type DescMessage, type MessageShape, toBinary } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";

/** gRPC, gRPC-Web and Connect's streams all put a byte of flags and four of length before each message. */
export const FRAME_HEAD_BYTES = 5;

export function encodeFrame<Desc extends DescMessage>(schema: Desc, message: MessageShape<Desc>): Uint8Array {
  return encodeEnvelope(0, toBinary(schema, message));
}

/** Cuts a stream of bytes into frames. One that arrives in a single chunk is not copied. */
export class FrameReader {
  /** The head of the next frame until its length is known, and then the whole frame. */
  private partial: Buffer | undefined = undefined;
  private filled = 0;

  constructor(private readonly maxMessageBytes: number) {}

  /** The frames that this chunk completes, heads included. */
  read(bytes: Uint8Array): Buffer[] {
    const chunk = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    const frames: Buffer[] = [];
    for (let at = 0; at < chunk.length; ) {
      if (this.partial === undefined) {
        const length = chunk.length - at < FRAME_HEAD_BYTES ? FRAME_HEAD_BYTES : this.frameBytes(chunk, at);
        if (length <= chunk.length - at) {
          frames.push(chunk.subarray(at, at + length));
          at += length;
          continue;
        }
        this.partial = Buffer.allocUnsafeSlow(length);
        this.filled = 0;
      }
      const { partial } = this;
      const copied = chunk.copy(partial, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled < partial.length) break;
      const length = this.frameBytes(partial, 0);
      this.partial = length > partial.length ? Buffer.concat([partial], length) : undefined;
      if (this.partial === undefined) frames.push(partial);
    }
    return frames;
  }

  /** Throws if the stream has ended inside a frame. */
  end(): void {
    if (this.partial !== undefined) throw new ConnectError("the stream ended inside a message", Code.InvalidArgument);
  }

  private frameBytes(bytes: Buffer, at: number): number {
    const length = bytes.readUInt32BE(at + 1);
    if (length > this.maxMessageBytes) {
      const why = `a message of ${length} bytes is over the limit of ${this.maxMessageBytes}`;
      throw new ConnectError(why, Code.ResourceExhausted);
    }
    return FRAME_HEAD_BYTES + length;
  }
}
