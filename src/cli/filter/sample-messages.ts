import { createReadStream } from "node:fs";
import { formatDuration, formatSize } from "../../config/units.js";
import { type Content, contentBytes, type Message } from "../../core/message.js";
import { systemClock, within } from "../../log/clock.js";
import { type Line, readLines } from "../read-lines.js";
import { CommandError } from "../terminal.js";

const MAX_INPUT_BYTES = 16 * 1024 * 1024;
const MAX_LINES = 100_000;

export interface SampleFlags {
  readonly key?: string;
  readonly header?: readonly [name: string, value: string][];
  readonly timeout: number;
}

/** A message for each line that is not blank, or just one if all the lines together are one JSON value. */
export async function readSamples(path: string, flags: SampleFlags): Promise<{ line: number; message: Message }[]> {
  const name = path === "-" ? "standard input" : path;
  const lines = await within(systemClock, flags.timeout, readAll(path, name));
  if (lines === undefined)
    throw new CommandError(`${name} did not end within ${formatDuration(flags.timeout)}. --timeout allows longer`);
  const [first] = lines;
  if (first === undefined) throw new CommandError(`${name} has no values to try the filter on`);
  const whole = lines.map(({ bytes }) => bytes.toString()).join("\n");
  const key = flags.key === undefined ? null : Buffer.from(flags.key);
  const headers = (flags.header ?? []).map(([header, text]) => ({ key: header, value: Buffer.from(text) }));
  return (isJson(whole) ? [{ number: first.number, bytes: Buffer.from(whole) }] : lines).map(({ number, bytes }) => ({
    line: number,
    message: asMessage({ key, value: bytes, headers }),
  }));
}

async function readAll(path: string, name: string): Promise<Line[]> {
  const all: Line[] = [];
  let bytes = 0;
  try {
    for await (const lines of readLines(path === "-" ? process.stdin : createReadStream(path), false)) {
      for (const line of lines) {
        bytes += line.bytes.length;
        if (line.bytes.toString().trim() !== "") all.push(line);
      }
      if (bytes > MAX_INPUT_BYTES || all.length > MAX_LINES)
        throw new CommandError(`${name} has more than ${MAX_LINES} lines or ${formatSize(MAX_INPUT_BYTES)}`);
    }
  } catch (error) {
    // That advice is for `sublet publish`.
    if (error instanceof CommandError) throw new CommandError(error.message.replace(/, or pass --binary.*/, ""));
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === undefined) throw error;
    throw new CommandError(`cannot read ${name}: ${code === "ENOENT" ? "there is no such file" : message}`);
  }
  return all;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

function asMessage(content: Content): Message {
  const bytes = contentBytes(content);
  const message: Message = {
    ...content,
    offset: 0,
    timestampMs: 0,
    bytes,
    slab: { bytes, holders: 0, heldBytes: 0 },
    keyText: () => content.key && Buffer.from(content.key).toString("latin1"),
    lastHeader: (name) => content.headers.findLast(({ key }) => key === name)?.value,
    detach: () => message,
  };
  return message;
}
