import { type Command, InvalidArgumentError, Option } from "commander";
import { formatDuration, parseDuration, parseTime, parseWhole, quote, ranged, ValueError } from "../config/units.js";
import { MAX_SCHEDULE_MS, objectTo } from "../core/deliver-at.js";
import { addClientOptions, asArgument } from "./client-options.js";
import { addHeader } from "./header-flag.js";
import { type PublishFlags, SPLITS } from "./publish/flags.js";

const MORE_HELP = `
Each argument is one message. With none, or with -, it reads standard input. There and in a file, each line
that is not blank is one message, and so is a JSON object on several lines. The topic must exist.

--split says what one message is:
  lines  each line that is not empty, with no lines joined
  json   each JSON value
  items  each item of a JSON array
  none   all of the input
Text is sent as UTF-8, without a byte-order mark at its start. With --binary, no byte is changed.

Examples:
  sublet publish orders '{"id":1}' --key customer-7 --header source=cli
  sublet publish orders --file orders.jsonl
  sublet publish orders --file array.json --split items
  sublet publish reminders '{"id":2}' --delay 10m
  printf 'k1:one\\nk2:two\\n' | sublet publish orders --key-separator :`;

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

export function addPublishCommand(program: Command): void {
  addClientOptions(
    program
      .command("publish <topic> [values...]")
      .description("write messages from arguments, a file or standard input"),
  )
    .option("--file <path>", "read the messages from this file", onlyOnce(String))
    .addOption(new Option("--split <how>", "what one message is, in a file or standard input").choices(SPLITS))
    .option("--literal", "each argument is a message as it is, even - or a file's name")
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
    .action(async (topic: string, values: string[], flags: PublishFlags) => {
      const { publish } = await import("./publish/publish.js");
      await publish(topic, values, flags);
    });
}
