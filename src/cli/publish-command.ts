import { isUtf8 } from "node:buffer";
import { open, readFile } from "node:fs/promises";
import { type Command, InvalidArgumentError, Option } from "commander";
import { formatDuration, parseDuration, parseTime, parseWhole, quote, ranged, ValueError } from "../config/units.js";
import { MAX_SCHEDULE_MS, objectTo } from "../core/deliver-at.js";
import type { OutgoingMessage } from "../worker/index.js";
import { addClientOptions, asArgument, type ClientFlags, withServer } from "./client-options.js";
import { drawBar } from "./progress.js";
import { type Line, readLines } from "./read-lines.js";
import { CommandError } from "./terminal.js";

const MORE_HELP = `
Each argument, or each line that is not empty, is one message. The topic must exist.

Examples:
  sublet publish orders '{"id":1}' --key customer-7 --header source=cli
  sublet publish orders --file orders.jsonl
  sublet publish reminders '{"id":2}' --delay 10m
  printf 'k1:one\\nk2:two\\n' | sublet publish orders --key-separator :`;

const MAX_ATOMIC_BYTES = 24 * 1024 * 1024;

interface PublishFlags extends ClientFlags {
  readonly file?: string;
  readonly key?: string;
  readonly keySeparator?: string;
  readonly header?: [string, string][];
  readonly partition?: number;
  readonly delay?: number;
  readonly at?: number;
  readonly atomic?: boolean;
  readonly binary?: boolean;
  readonly json?: boolean;
}

function addHeader(text: string, before: [string, string][] = []): [string, string][] {
  const at = text.indexOf("=");
  if (at < 0) throw new InvalidArgumentError("Write it as name=value.");
  return [...before, [text.slice(0, at), text.slice(at + 1)]];
}

/** Commander keeps only the last of a repeated flag, which would drop a file or put messages under the wrong key. */
function onlyOnce<T>(parse: (text: string) => T): (text: string, before: T | undefined) => T {
  return (text, before) => {
    const value = parse(text);
    if (before !== undefined && before !== value)
      throw new InvalidArgumentError("It can be given only once. Run the command once for each.");
    return value;
  };
}

function parseDueTime(text: string): number {
  const atMs = parseTime(text);
  const why = objectTo(atMs, Date.now(), false);
  if (why !== undefined) throw new ValueError(`${quote(text)} ${why}`);
  return atMs;
}

function parseSeparator(text: string): string {
  if (text === "") throw new InvalidArgumentError("It must not be empty.");
  return text;
}

/** Node puts U+FFFD in place of an argument's bytes that are not UTF-8. Only Linux shows whether it has. */
async function checkArgumentEncoding(): Promise<void> {
  if (!process.argv.some((argument) => argument.includes("\ufffd"))) return;
  const original = await readFile("/proc/self/cmdline").catch(() => undefined);
  if (original !== undefined && !isUtf8(original))
    throw new CommandError("an argument is not UTF-8. Send such bytes from --file or standard input, with --binary");
}

export function addPublishCommand(program: Command): void {
  addClientOptions(
    program
      .command("publish <topic> [values...]")
      .description("write messages from arguments, a file or standard input"),
  )
    .option("--file <path>", "read a message from each line of this file", onlyOnce(String))
    .option("--key <key>", "the key of every message", onlyOnce(String))
    .addOption(
      new Option("--key-separator <text>", "each line is a key, this text, then the value")
        .argParser(parseSeparator)
        .conflicts("key"),
    )
    .option("--header <name=value>", "a header for every message; can be repeated", addHeader)
    .option(
      "--partition <number>",
      "the partition of every message",
      onlyOnce(asArgument(ranged(parseWhole, 0, 2 ** 31 - 1, String))),
    )
    .addOption(
      new Option("--delay <duration>", "no worker gets a message for this long, such as 10m or 7d")
        .argParser(onlyOnce(asArgument(ranged(parseDuration, 0, MAX_SCHEDULE_MS, formatDuration))))
        .conflicts("at"),
    )
    .option("--at <time>", "or before this time, such as 2027-01-31T08:00:00Z", onlyOnce(asArgument(parseDueTime)))
    .option("--atomic", "write all or none")
    .option("--binary", "send each line's bytes as they are")
    .option("--json", "print the result as JSON")
    .addHelpText("after", MORE_HELP)
    .action(publish);
}

function toMessage(
  { number, bytes }: Line,
  { key, keySeparator, header: headers, partition, delay: delayMs, at: deliverAt }: PublishFlags,
): OutgoingMessage {
  const shared = { headers, partition, delayMs, deliverAt };
  if (keySeparator === undefined) return { ...shared, key, value: bytes };
  const separator = Buffer.from(keySeparator === "\\t" ? "\t" : keySeparator);
  const at = bytes.indexOf(separator);
  if (at < 0) throw new CommandError(`line ${number} has no ${JSON.stringify(keySeparator)} between a key and a value`);
  return { ...shared, key: bytes.subarray(0, at), value: bytes.subarray(at + separator.length) };
}

async function* linesOf(values: readonly string[], { file, binary = false }: PublishFlags): AsyncGenerator<Line[]> {
  if (values.length > 0 && file !== undefined) throw new CommandError("give values or --file, not both");
  if (values.length > 0) yield values.map((value, index) => ({ number: index + 1, bytes: Buffer.from(value) }));
  else if (file === undefined || file === "-") yield* readLines(process.stdin, binary);
  else {
    const handle = await open(file).catch((error: NodeJS.ErrnoException) => {
      throw new CommandError(
        `cannot read ${file}: ${error.code === "ENOENT" ? "there is no such file" : error.message}`,
      );
    });
    const stat = await handle.stat();
    if (stat.isDirectory()) throw new CommandError(`cannot read ${file}: it is a folder`);
    const stream = handle.createReadStream();
    for await (const lines of readLines(stream, binary)) {
      yield lines;
      drawBar(stream.bytesRead, stat.size);
    }
  }
}

async function publish(topic: string, values: string[], flags: PublishFlags): Promise<void> {
  await checkArgumentEncoding();
  const { createPublisher, PublishError } = await import("../worker/index.js");
  let published = 0;
  await withServer(flags, async (connection) => {
    const publisher = createPublisher(connection);
    const send = async (lines: readonly Line[]): Promise<void> => {
      const results = await publisher
        .publish(
          topic,
          lines.map((line) => toMessage(line, flags)),
          { atomic: flags.atomic },
        )
        .catch((error: unknown) => {
          if (error instanceof PublishError) return error.results;
          throw error;
        });
      published += results.filter(({ error }) => error === "").length;
      const failures = results.flatMap(({ error }, index) =>
        error === "" ? [] : [`line ${lines[index]?.number}: ${error.replace(/^messages\[\d+\]: /, "")}`],
      );
      if (failures.length > 0)
        throw new CommandError(
          [...failures.slice(0, 10), `Nothing after line ${lines.at(-1)?.number} was sent.`].join("\n"),
        );
    };
    const all: Line[][] = [];
    let bytes = 0;
    for await (const lines of linesOf(values, flags)) {
      if (!flags.atomic) await send(lines);
      else {
        all.push(lines);
        bytes += lines.reduce((sum, line) => sum + line.bytes.length, 0);
        if (bytes > MAX_ATOMIC_BYTES) throw new CommandError("--atomic takes at most 24 MiB");
      }
    }
    await send(all.flat());
  }).catch((error: unknown) => {
    throw error instanceof CommandError && published > 0
      ? new CommandError(`${error.message}\n${published} messages were published.`)
      : error;
  });
  console.log(
    flags.json
      ? JSON.stringify({ topic, published })
      : `Published ${published} ${published === 1 ? "message" : "messages"} to ${topic}${describeSchedule(flags)}.`,
  );
}

function describeSchedule({ delay, at }: PublishFlags): string {
  if (at !== undefined)
    return at > Date.now() ? `, due at ${new Date(at).toISOString()}` : ", due now, since that time has passed";
  return delay ? `, due in ${formatDuration(delay)}` : "";
}
