import { formatDuration, formatSize } from "../../config/units.js";
import { type Content, contentBytes, type Message } from "../../core/message.js";
import { readFault } from "../../files/read-fault.js";
import { systemClock, within } from "../../log/clock.js";
import { openStream } from "../open-stream.js";
import type { PublishFlags } from "../publish/flags.js";
import { splitInput } from "../publish/split-input.js";
import { warningOnce } from "../publish/warnings.js";
import type { Line } from "../read-lines.js";
import { CommandError } from "../terminal.js";

const MAX_INPUT_BYTES = 16 * 1024 * 1024;
const MAX_MESSAGES = 100_000;

export interface SampleFlags extends Pick<PublishFlags, "split"> {
  readonly key?: string;
  readonly header?: readonly [name: string, value: string][];
  readonly timeout: number;
}

/** The messages that `sublet publish` would make of the file. */
export async function readSamples(path: string, flags: SampleFlags): Promise<{ line: number; message: Message }[]> {
  const name = path === "-" ? "standard input" : path;
  const lines = await within(systemClock, flags.timeout, readAll(path, name, flags));
  if (lines === undefined)
    throw new CommandError(`${name} did not end within ${formatDuration(flags.timeout)}. --timeout allows longer`);
  if (lines.length === 0) throw new CommandError(`${name} has no values to try the filter on`);
  const key = flags.key === undefined ? null : Buffer.from(flags.key);
  const headers = (flags.header ?? []).map(([header, text]) => ({ key: header, value: Buffer.from(text) }));
  return lines.map(({ number, bytes }) => ({
    line: number,
    message: asMessage({ key, value: bytes, headers }),
  }));
}

async function readAll(path: string, name: string, { split }: SampleFlags): Promise<Line[]> {
  const all: Line[] = [];
  const warn = warningOnce();
  let bytes = 0;
  try {
    const input = path === "-" ? process.stdin : await openStream(path);
    for await (const lines of splitInput(input, { split }, (line, text) => warn(line, withoutAdvice(text)))) {
      for (const line of lines) {
        bytes += line.bytes.length;
        all.push(line);
      }
      if (bytes > MAX_INPUT_BYTES || all.length > MAX_MESSAGES)
        throw new CommandError(`${name} has more than ${MAX_MESSAGES} messages or ${formatSize(MAX_INPUT_BYTES)}`);
    }
  } catch (error) {
    if (error instanceof CommandError) throw new CommandError(withoutAdvice(error.message));
    const fault = error as NodeJS.ErrnoException;
    throw fault.code === undefined ? error : new CommandError(readFault(name, fault));
  }
  return all;
}

/** `--binary` is a flag of `sublet publish` alone. */
function withoutAdvice(text: string): string {
  return text.replace(/(, or|\. If the input is not text,) pass --binary.*/, "");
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
