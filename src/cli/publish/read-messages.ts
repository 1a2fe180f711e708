import { fstatSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { drawBar } from "../progress.js";
import type { Line } from "../read-lines.js";
import { CommandError, printable } from "../terminal.js";
import { type PublishFlags, separatorOf } from "./flags.js";
import { holdBack } from "./hold-back.js";
import { readArguments } from "./read-arguments.js";
import { splitInput } from "./split-input.js";

/** Its `bytes` are the value. */
export interface InputMessage extends Line {
  readonly key?: Buffer;
}

type Batches = AsyncGenerator<readonly InputMessage[]>;

/** The command's messages, a few at a time. Where it can, it refuses bad input before it gives any. */
export async function* readMessages(values: readonly string[], flags: PublishFlags): Batches {
  const { file, split, literal } = flags;
  const hasValues = values.length > 0 && (literal || values.length > 1 || values[0] !== "-");
  if (values.length > 0 && file !== undefined) throw new CommandError("give values or --file, not both");
  if (hasValues && split !== undefined)
    throw new CommandError("--split is for --file and standard input. Each argument is one message");
  if (split !== undefined && split !== "lines" && flags.keySeparator !== undefined)
    throw new CommandError(`--key-separator needs a message on each line, so it cannot go with --split ${split}`);
  const said = new Set<string>();
  if (hasValues) yield withKeys(await readArguments(values, flags, warn), flags);
  else if (file !== undefined && file !== "-") yield* readFile(file, flags, said);
  else {
    // Node would give no input and no error.
    if (fstatSync(0).isDirectory()) throw new CommandError("cannot read standard input: it is a folder");
    if (process.stdin.isTTY) console.error("Type a message on each line. Ctrl-D ends the input.");
    yield* holdBack(parse(process.stdin, flags, said));
  }
}

function warn(text: string): void {
  console.error(`sublet: warning: ${printable(text)}`);
}

/** Each kind of warning is given once, and then noted in `said`. */
async function* parse(input: AsyncIterable<Buffer>, flags: PublishFlags, said: Set<string>): Batches {
  const warnOnce = (number: number, problem: string): void => {
    if (!said.has(problem)) warn(`line ${number} ${problem}`);
    said.add(problem);
  };
  for await (const lines of splitInput(input, flags, warnOnce)) yield withKeys(lines, flags);
}

function withKeys(lines: readonly Line[], flags: PublishFlags): readonly InputMessage[] {
  const separator = separatorOf(flags);
  if (separator === undefined) return lines;
  return lines.map(({ number, bytes }) => {
    const at = bytes.indexOf(separator);
    if (at < 0)
      throw new CommandError(`line ${number} has no ${JSON.stringify(flags.keySeparator)} between a key and a value`);
    return { number, key: bytes.subarray(0, at), bytes: bytes.subarray(at + separator.length) };
  });
}

async function openFile(path: string): Promise<FileHandle> {
  return open(path).catch((error: NodeJS.ErrnoException) => {
    const known: Record<string, string> = { ENOENT: "there is no such file", EACCES: "permission is denied" };
    const advice = error.code === "ENOENT" && path.startsWith("@") ? ". Write its name without the @" : "";
    throw new CommandError(`cannot read ${path}: ${known[error.code ?? ""] ?? error.message}${advice}`);
  });
}

/** A file is read twice, first only to check it, so that its size does not matter. */
async function* readFile(path: string, flags: PublishFlags, said: Set<string>): Batches {
  const handle = await openFile(path);
  const stat = await handle.stat();
  if (stat.isDirectory()) throw new CommandError(`cannot read ${path}: it is a folder`);
  // Such as a named pipe. On macOS, /dev/stdin can be a file that is partly read, and must not be read from its start.
  if (!stat.isFile() || path.startsWith("/dev/fd/") || path === "/dev/stdin") {
    yield* holdBack(parse(handle.createReadStream(), flags, said));
    return;
  }
  for await (const _ of parse(handle.createReadStream({ start: 0, autoClose: false }), flags, said));
  const stream = handle.createReadStream({ start: 0 });
  for await (const messages of parse(stream, flags, said)) {
    yield messages;
    drawBar(stream.bytesRead, stat.size);
  }
}
