import { type Line, readLines, readWhole } from "../read-lines.js";
import { DefaultSplitter } from "./default-splitter.js";
import { type PublishFlags, separatorOf } from "./flags.js";
import { JsonSplitter } from "./json-splitter.js";
import type { Splitter, Warn } from "./splitter.js";

/** One line can hold an array with more items than one call may have. */
const MAX_BATCH = 32_768;

/** The text of each message in a file or a stream, a few at a time, as they arrive. */
export async function* splitInput(
  input: AsyncIterable<Buffer>,
  flags: PublishFlags,
  warn: Warn,
): AsyncGenerator<readonly Line[]> {
  const { binary = false, split = binary ? "lines" : undefined } = flags;
  if (split === "none") yield await readWhole(input, binary);
  else if (split === "lines") yield* readLines(input, binary);
  else {
    const splitter: Splitter =
      split === undefined ? new DefaultSplitter(separatorOf(flags), warn) : new JsonSplitter(split === "items");
    for await (const lines of readLines(input, binary)) {
      const messages = lines.flatMap((line) => splitter.take(line));
      for (let at = 0; at < messages.length; at += MAX_BATCH) yield messages.slice(at, at + MAX_BATCH);
    }
    yield splitter.end();
  }
}
