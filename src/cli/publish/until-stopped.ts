import type { Readable } from "node:stream";
import { InputStopped } from "../read-lines.js";

/** A stream's chunks. Once `stop` aborts, it gives what Node has already read, and then throws InputStopped. */
export async function* untilStopped(stream: Readable, stop: AbortSignal): AsyncGenerator<Buffer> {
  const chunks: AsyncIterator<Buffer> = stream[Symbol.asyncIterator]();
  let wake = (): void => {};
  stop.addEventListener("abort", () => wake(), { once: true });
  while (!stop.aborted) {
    const result = await new Promise<IteratorResult<Buffer> | undefined>((resolve, reject) => {
      wake = () => resolve(undefined);
      chunks.next().then(resolve, reject);
    });
    if (result?.done) return;
    if (result !== undefined) yield result.value;
  }
  const buffered: Buffer | null = stream.read();
  // An input that had ended before the stop is whole, even if its last line has no line end.
  await new Promise((resolve) => process.nextTick(resolve));
  const hasEnded = stream.readableEnded;
  stream.destroy();
  if (buffered !== null) yield buffered;
  if (!hasEnded) throw new InputStopped(0);
}
