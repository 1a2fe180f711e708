import { fstatSync } from "node:fs";
import { open, stat as statOf } from "node:fs/promises";
import type { Readable } from "node:stream";
import { readFault } from "../../files/read-fault.js";
import { openStream } from "../open-stream.js";
import { drawBar } from "../progress.js";
import { CommandError } from "../terminal.js";
import { type PublishFlags, separatorOf } from "./flags.js";
import { holdBack } from "./hold-back.js";
import { type InputMessage, placeOf } from "./input-message.js";
import type { Interruption } from "./interruption.js";
import { readArguments } from "./read-arguments.js";
import { splitInput } from "./split-input.js";
import type { Warn } from "./splitter.js";
import { untilStopped } from "./until-stopped.js";
import { warn, warningOnce } from "./warnings.js";

type Batches = AsyncGenerator<readonly InputMessage[]>;

/** The command's messages, a few at a time. Where it can, it refuses bad input before it gives any. */
export async function* readMessages(
  values: readonly string[],
  flags: PublishFlags,
  interruption: Interruption,
): Batches {
  const { file, split, literal } = flags;
  const hasValues = values.length > 0 && (literal || values.length > 1 || values[0] !== "-");
  if (values.length > 0 && file !== undefined) throw new CommandError("give values or --file, not both");
  if (hasValues && split !== undefined)
    throw new CommandError("--split is for --file and standard input. Each argument is one message");
  if (split !== undefined && split !== "lines" && flags.keySeparator !== undefined)
    throw new CommandError(`--key-separator needs a message on each line, so it cannot go with --split ${split}`);
  if (hasValues) yield withKeys(await readArguments(values, flags, warn), flags);
  else if (file !== undefined && file !== "-") yield* readFile(file, flags, interruption);
  else {
    // Node would give no input and no error.
    if (fstatSync(0).isDirectory()) throw new CommandError("cannot read standard input: it is a folder");
    if (process.stdin.isTTY) console.error("Type a message on each line. Ctrl-D ends the input.");
    yield* readStream(process.stdin, flags, interruption);
  }
}

/** With `--atomic`, a signal is left to end the process, so that no part of the input is sent. */
function readStream(stream: Readable, flags: PublishFlags, interruption: Interruption): Batches {
  if (flags.atomic) return parse(stream, flags, warningOnce());
  return interruption.guard((stop) => holdBack(parse(untilStopped(stream, stop), flags, warningOnce())));
}

async function* parse(input: AsyncIterable<Buffer>, flags: PublishFlags, warnOnce: Warn): Batches {
  for await (const lines of splitInput(input, flags, warnOnce)) yield withKeys(lines, flags);
}

function withKeys(lines: readonly InputMessage[], flags: PublishFlags): readonly InputMessage[] {
  const separator = separatorOf(flags);
  if (separator === undefined) return lines;
  return lines.map((line) => {
    const { bytes } = line;
    const at = bytes.indexOf(separator);
    if (at < 0)
      throw new CommandError(`${placeOf(line)} has no ${JSON.stringify(flags.keySeparator)} between a key and a value`);
    return { ...line, key: bytes.subarray(0, at), bytes: bytes.subarray(at + separator.length) };
  });
}

function unreadable(path: string, error: NodeJS.ErrnoException): never {
  const advice = error.code === "ENOENT" && path.startsWith("@") ? ". Write its name without the @" : "";
  throw new CommandError(readFault(path, error) + advice);
}

/** A file is read twice, first only to check it, so that its size does not matter. */
async function* readFile(path: string, flags: PublishFlags, interruption: Interruption): Batches {
  const refuse = (error: NodeJS.ErrnoException): never => unreadable(path, error);
  const stat = await statOf(path).catch(refuse);
  if (stat.isDirectory()) throw new CommandError(`cannot read ${path}: it is a folder`);
  // Such as a named pipe. On macOS, /dev/stdin can be a file that is partly read, and must not be read from its start.
  if (!stat.isFile() || path.startsWith("/dev/fd/") || path === "/dev/stdin") {
    yield* readStream(await openStream(path).catch(refuse), flags, interruption);
    return;
  }
  const handle = await open(path).catch(refuse);
  const warnOnce = warningOnce();
  for await (const _ of parse(handle.createReadStream({ start: 0, autoClose: false }), flags, warnOnce));
  const stream = handle.createReadStream({ start: 0 });
  for await (const messages of parse(stream, flags, warnOnce)) {
    yield messages;
    drawBar(stream.bytesRead, stat.size);
  }
}
