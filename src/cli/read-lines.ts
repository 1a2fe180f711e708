import { isUtf8 } from "node:buffer";
import { sniffEncoding } from "../files/text-file.js";
import { CommandError } from "./terminal.js";

export const MAX_MESSAGE_BYTES = 16 * 1024 * 1024;

export interface Line {
  readonly number: number;
  readonly bytes: Buffer;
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
  for await (const chunk of input) {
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
  for await (const chunk of binary ? input : asUtf8(input)) {
    // A CR at the very end may be half of a CRLF.
    const texts = (rest + chunk.toString("latin1")).split(binary ? "\n" : /\r\n|\r(?!$)|\n/);
    rest = texts.pop() as string;
    yield toLines(texts);
    if (rest.length > MAX_MESSAGE_BYTES) throw new CommandError(`line ${number + 1} is longer than 16 MiB`);
  }
  yield toLines([binary ? rest : rest.replace(/\r$/, "")]);
}

/** All of the input as one line, or none if it is empty. Its line ends stay as they are. */
export async function readWhole(input: AsyncIterable<Buffer>, binary: boolean): Promise<Line[]> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of binary ? input : asUtf8(input)) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) throw new CommandError("the input is larger than 16 MiB, the limit for one message");
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  if (!binary && !isUtf8(bytes))
    throw new CommandError("the input is not UTF-8. Save it as UTF-8, or pass --binary to send its bytes as they are");
  return size === 0 ? [] : [{ number: 1, bytes }];
}
