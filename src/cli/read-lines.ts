import { isUtf8 } from "node:buffer";
import { sniffEncoding } from "../files/text-file.js";
import { CommandError } from "./terminal.js";

export const MAX_MESSAGE_BYTES = 16 * 1024 * 1024;

export interface Line {
  readonly number: number;
  readonly bytes: Buffer;
}

/** Thrown by an input that was stopped before its end. Each reader adds the lines that it holds and cannot give. */
export class InputStopped extends Error {
  constructor(readonly unfinishedLines: number) {
    super("the input was stopped");
  }
}

async function* addingOnStop(input: AsyncIterable<Buffer>, heldLines: () => number): AsyncGenerator<Buffer> {
  try {
    yield* input;
  } catch (error) {
    throw error instanceof InputStopped ? new InputStopped(error.unfinishedLines + heldLines()) : error;
  }
}

/** Gives UTF-8 with no byte-order mark, whichever way the text was saved. */
async function* asUtf8(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  const convert = (bytes: Buffer, stream: boolean): Buffer => {
    try {
      return decoder === undefined ? bytes : Buffer.from(decoder.decode(bytes, { stream }));
    } catch {
      throw new CommandError(
        "the input starts as UTF-16 but does not go on so. Save it as UTF-8, or pass --binary to send its bytes as they are",
      );
    }
  };
  const onStop = (): number => (start !== undefined && start.length > 0 ? 1 : 0);
  for await (const chunk of addingOnStop(input, onStop)) {
    if (start === undefined) {
      yield convert(chunk, true);
      continue;
    }
    const seen: Buffer = Buffer.concat([start, chunk]);
    start = seen.length < 2 || (seen.length < 3 && seen[0] === 0xef) ? seen : undefined;
    if (start !== undefined) continue;
    const encoding = sniffEncoding(seen);
    if (encoding !== "utf-8") decoder = new TextDecoder(encoding, { fatal: true });
    yield convert(seen.subarray(seen.toString("hex", 0, 3) === "efbbbf" ? 3 : 0), true);
  }
  yield convert(start ?? Buffer.alloc(0), false);
}

/** The lines that are not empty, a few at a time, as they arrive. With `binary`, only LF ends one, and no byte is changed. */
export async function* readLines(input: AsyncIterable<Buffer>, binary: boolean): AsyncGenerator<Line[]> {
  let rest = "";
  let number = 0;
  const toLines = (texts: readonly string[]): Line[] =>
    texts.flatMap((text) => {
      const bytes = Buffer.from(text, "latin1");
      number++;
      if (binary || isUtf8(bytes)) return bytes.length === 0 ? [] : [{ number, bytes }];
      throw new CommandError(
        `line ${number} is not UTF-8. Save the input as UTF-8, or pass --binary to send its bytes as they are`,
      );
    });
  // A CR ends its line at once. If an LF starts the next chunk, the two were a CRLF.
  let endedInCr = false;
  for await (const chunk of addingOnStop(binary ? input : asUtf8(input), () => (rest === "" ? 0 : 1))) {
    if (chunk.length === 0) continue;
    const text: string = chunk.toString("latin1", endedInCr && chunk[0] === 0x0a ? 1 : 0);
    endedInCr = !binary && text.endsWith("\r");
    const texts = (rest + text).split(binary ? "\n" : /\r\n|\r|\n/);
    rest = texts.pop() as string;
    yield toLines(texts);
    if (rest.length > MAX_MESSAGE_BYTES) throw tooLong(number + 1, rest);
  }
  yield toLines([rest]);
}

function tooLong(number: number, text: string): CommandError {
  const cure = /^\s*\[/.test(text)
    ? ". If it is a JSON array, put each item on a line of its own first, as with: jq -c '.[]'"
    : "";
  return new CommandError(`line ${number} is longer than 16 MiB${cure}`);
}

/** All of the input as one line, or none if it is empty. Its line ends stay as they are. */
export async function readWhole(input: AsyncIterable<Buffer>, binary: boolean): Promise<Line[]> {
  const chunks: Buffer[] = [];
  let size = 0;
  const heldLines = (): number =>
    Buffer.concat(chunks)
      .toString("latin1")
      .match(/[^\r\n]+/g)?.length ?? 0;
  for await (const chunk of addingOnStop(binary ? input : asUtf8(input), heldLines)) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) throw new CommandError("the input is larger than 16 MiB, the limit for one message");
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  if (!binary && !isUtf8(bytes))
    throw new CommandError("the input is not UTF-8. Save it as UTF-8, or pass --binary to send its bytes as they are");
  return size === 0 ? [] : [{ number: 1, bytes }];
}
