import { gunzipSync } from "node:zlib";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { Code, ConnectError } from "@connectrpc/connect";
import { PublishMessageSchema, PublishRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { formatDuration } from "../config/units.js";
import { LIMITS } from "./limits.js";

const ENVELOPE_BYTES = 5;
const exhausted = (why: string): ConnectError => new ConnectError(why, Code.ResourceExhausted);

/** A body that fails at its first read, so that Connect words the refusal in the caller's protocol. */
export function refusedBody(error: ConnectError): AsyncIterable<Uint8Array> {
  return { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) };
}

/** Reads the bodies of calls that have one request, within limits of size, time and memory for all together. */
export class BodyReader {
  private bytesInFlight = 0;

  constructor(private readonly timeoutMs: number) {}

  async *read(
    body: AsyncIterable<Uint8Array>,
    maxBytes: number,
    vet?: (whole: Buffer) => void,
  ): AsyncGenerator<Uint8Array> {
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    let timer: NodeJS.Timeout | undefined;
    let isLate = false;
    const collect = async (): Promise<void> => {
      // Not `for await`: leaving one early would destroy the stream before the refusal is sent.
      const iterator = body[Symbol.asyncIterator]();
      for (let next = await iterator.next(); !next.done && !isLate; next = await iterator.next()) {
        chunks.push(next.value);
        bytes += next.value.length;
        this.bytesInFlight += next.value.length;
        if (bytes > maxBytes + ENVELOPE_BYTES)
          throw exhausted(`a request to this method can have at most ${maxBytes} bytes`);
        if (this.bytesInFlight > LIMITS.requestBytesInFlight && bytes > LIMITS.smallRequestBytes)
          throw exhausted("too many large requests are arriving at once: try again");
      }
    };
    try {
      await new Promise<void>((resolve, reject) => {
        timer = setTimeout(
          () =>
            reject(
              new ConnectError(
                `the request's body did not arrive within ${formatDuration(this.timeoutMs)}`,
                Code.DeadlineExceeded,
              ),
            ),
          this.timeoutMs,
        );
        collect().then(resolve, reject);
      });
    } finally {
      isLate = true;
      clearTimeout(timer);
      this.bytesInFlight -= bytes;
    }
    const whole = Buffer.concat(chunks.splice(0));
    vet?.(whole);
    yield whole;
  }
}

/**
 * Counts a request's messages and headers before it is parsed. An empty one is two bytes on the wire
 * and a hundred times that as an object, so the limit on bytes alone would not protect the heap.
 */
export function vetParts(whole: Buffer, contentType: string, maxBytes: number, isPublish: boolean): void {
  const isEnveloped = /grpc|connect\+/i.test(contentType);
  let bytes = isEnveloped
    ? whole.subarray(ENVELOPE_BYTES, ENVELOPE_BYTES + (whole.length < ENVELOPE_BYTES ? 0 : whole.readUInt32BE(1)))
    : whole;
  let parts = 0;
  try {
    if (bytes[0] === 0x1f && bytes[1] === 0x8b) bytes = gunzipSync(bytes, { maxOutputLength: maxBytes });
    if (bytes.length < LIMITS.requestParts) return;
    if (/json/i.test(contentType))
      for (const opening of "{[")
        for (let at = bytes.indexOf(opening); at >= 0; at = bytes.indexOf(opening, at + 1)) parts++;
    else
      parts = countFields(
        bytes,
        isPublish ? [PublishRequestSchema.field.messages.number, PublishMessageSchema.field.headers.number] : [],
      );
  } catch {
    // Connect finds the same fault, and words it.
    return;
  }
  if (parts > LIMITS.requestParts)
    throw exhausted(`a request can have at most ${LIMITS.requestParts} fields, messages and headers in all`);
}

/** Counts the fields of a message, and of those along `path`, up to just past the limit. */
function countFields(bytes: Uint8Array, [inner, ...path]: readonly number[]): number {
  const reader = new BinaryReader(bytes);
  let count = 0;
  while (reader.pos < reader.len && count <= LIMITS.requestParts) {
    const [field, type] = reader.tag();
    if (field === inner && type === WireType.LengthDelimited) count += countFields(reader.bytes(), path);
    else reader.skip(type, field);
    count++;
  }
  return count;
}
