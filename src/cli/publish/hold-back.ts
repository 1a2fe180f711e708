import { InputStopped, type Line } from "../read-lines.js";

const MAX_HOLD_MS = 500;
const MAX_HELD_BYTES = 16 * 1024 * 1024;
const MAX_HELD_MESSAGES = 100_000;

/**
 * Keeps the first messages of a stream back for a moment. A stream cannot be read twice, but most end within that
 * moment, and then a bad line is found before anything has been sent. A longer stream flows freely afterwards.
 */
export async function* holdBack<Batch extends readonly Line[]>(batches: AsyncIterable<Batch>): AsyncGenerator<Batch> {
  const source = batches[Symbol.asyncIterator]();
  const held: Batch[] = [];
  let [bytes, count] = [0, 0];
  let timer: NodeJS.Timeout | undefined;
  let timeUp: Promise<undefined> | undefined;
  let next = source.next();
  try {
    while (bytes < MAX_HELD_BYTES && count < MAX_HELD_MESSAGES) {
      const result = await (timeUp === undefined ? next : Promise.race([timeUp, next]));
      if (result === undefined || result.done) break;
      next = source.next();
      if (result.value.length === 0) continue;
      held.push(result.value);
      count += result.value.length;
      bytes += result.value.reduce((sum, line) => sum + line.bytes.length, 0);
      timeUp ??= new Promise((resolve) => {
        timer = setTimeout(() => resolve(undefined), MAX_HOLD_MS);
      });
    }
  } catch (error) {
    // A stop is no fault of the input. `next` throws it again, after the held messages.
    if (!(error instanceof InputStopped)) throw error;
  } finally {
    clearTimeout(timer);
  }
  // It may fail while the held messages are being sent, and is awaited after them.
  next.catch(() => undefined);
  yield* held.splice(0);
  for (let result = await next; !result.done; result = await source.next()) yield result.value;
}
