import type { Readable } from "node:stream";
import { setImmediate, setTimeout } from "node:timers/promises";
import { InputStopped } from "../read-lines.js";

/** Ctrl-C also kills the program that writes the input, perhaps in mid-line, and its end can be seen before the signal. */
const SIGNAL_LAG_MS = 50;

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
    if (result?.done) {
      await setTimeout(SIGNAL_LAG_MS).then(setImmediate);
      if (!stop.aborted) return;
    } else if (result !== undefined) yield result.value;
  }
  const buffered: Buffer | null = stream.read();
  stream.destroy();
  if (buffered !== null) yield buffered;
  throw new InputStopped(0);
}
