import { systemClock, within } from "../../log/clock.js";
import { InputStopped, readLines, readWhole } from "../read-lines.js";
import { DefaultSplitter } from "./default-splitter.js";
import { type PublishFlags, separatorOf } from "./flags.js";
import type { InputMessage } from "./input-message.js";
import { JsonSplitter } from "./json-splitter.js";
import type { Splitter, Warn } from "./splitter.js";

/** One line can hold an array with more items than one call may have. */
const MAX_BATCH = 32_768;
/** How long a line that may have been cut short waits for more input. */
const MAX_DOUBT_MS = 2000;

type Batches = AsyncGenerator<readonly InputMessage[]>;

/** The text of each message in a file or a stream, a few at a time, as they arrive. */
export async function* splitInput(input: AsyncIterable<Buffer>, flags: PublishFlags, warn: Warn): Batches {
  const { binary = false, split = binary ? "lines" : undefined } = flags;
  if (split === "none") yield await readWhole(input, binary);
  else if (split === "lines") yield* readLines(input, binary);
  else {
    const splitter =
      split === undefined ? new DefaultSplitter(separatorOf(flags), warn) : new JsonSplitter(split === "items");
    for await (const messages of feed(splitter, input, binary))
      for (let at = 0; at < messages.length; at += MAX_BATCH) yield messages.slice(at, at + MAX_BATCH);
  }
}

/** A process that was suspended runs its timers before it reads what has come meanwhile, so this looks twice. */
async function staysSilent(next: Promise<object>): Promise<boolean> {
  const half = (): Promise<object | undefined> => within(systemClock, MAX_DOUBT_MS / 2, next);
  return ((await half()) ?? (await half())) === undefined;
}

async function* feed(splitter: Splitter, input: AsyncIterable<Buffer>, binary: boolean): Batches {
  const source = readLines(input, binary);
  let lastNumber = 0;
  try {
    for (;;) {
      const next = source.next();
      if (splitter.isInDoubt && (await staysSilent(next))) yield splitter.release();
      const { done, value: lines } = await next;
      if (done) break;
      lastNumber = lines.at(-1)?.number ?? lastNumber;
      yield lines.flatMap((line) => splitter.take(line));
    }
  } catch (error) {
    if (!(error instanceof InputStopped)) throw error;
    yield splitter.release();
    const from = splitter.unfinishedFrom;
    throw new InputStopped(error.unfinishedLines + (from === undefined ? 0 : lastNumber - from + 1));
  }
  yield splitter.end();
}
