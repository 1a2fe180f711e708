import { isUtf8 } from "node:buffer";
import { readFile, stat } from "node:fs/promises";
import { CommandError } from "../terminal.js";
import type { PublishFlags } from "./flags.js";
import type { InputMessage } from "./input-message.js";
import { isJson } from "./json-scanner.js";

/** Of the arguments that are looked for on disk. */
const MAX_LOOKED_UP = 100;

/** Node puts U+FFFD in place of an argument's bytes that are not UTF-8. Only Linux shows whether it has. */
export async function checkArgumentEncoding(): Promise<void> {
  if (!process.argv.some((argument) => argument.includes("\ufffd"))) return;
  const original = await readFile("/proc/self/cmdline").catch(() => undefined);
  if (original !== undefined && !isUtf8(original))
    throw new CommandError("an argument is not UTF-8. Send such bytes from --file or standard input, with --binary");
}

/** A message for each argument. */
export async function readArguments(
  values: readonly string[],
  { literal, binary }: PublishFlags,
  warn: (text: string) => void,
): Promise<InputMessage[]> {
  if (!literal) {
    if (values.includes("-"))
      throw new CommandError("- stands for standard input, so give it alone. To send a dash as text, pass --literal");
    if (/^[{[]/.test(values[0] ?? "") && !isJson(values[0] ?? "") && isJson(values.join(" ")))
      warn(
        `the shell seems to have cut one JSON value into ${values.length} arguments, and each is a message. Put it in quotes to send it as one. --literal hides this warning`,
      );
    await warnOfFileName(values, warn);
  }
  // "$(cat FILE)" brings the file's byte-order mark along.
  const texts = literal || binary ? values : values.map((value) => value.replace(/^\ufeff/, ""));
  return texts.map((text, index) => ({ number: index + 1, bytes: Buffer.from(text), isArgument: true }));
}

/** A file's name is a fair message, as for a job that resizes that file. So this refuses nothing. */
async function warnOfFileName(values: readonly string[], warn: (text: string) => void): Promise<void> {
  for (const value of values.slice(0, MAX_LOOKED_UP)) {
    // curl reads a file for @FILE, and standard input for @-.
    const path = value.replace(/^@/, "");
    const found = await stat(path).catch(() => undefined);
    if (path !== "-" && (found === undefined || found.isDirectory())) continue;
    warn(
      `${JSON.stringify(value)} names a file, but the message is that name. To send what is in the file, use --file ${JSON.stringify(path)}. --literal hides this warning`,
    );
    return;
  }
}
