import { type Command, Option } from "commander";
import { formatDuration, parseDuration, parseWhole, ranged } from "../../config/units.js";
import { asArgument } from "../client-options.js";
import { addConfigOptions } from "../config-options.js";
import { addHeader } from "../header-flag.js";
import { SPLITS } from "../publish/flags.js";
import { CommandError } from "../terminal.js";
import type { TestFlags } from "./filter-test.js";

const DEFAULT_MESSAGES = 1000;
const MAX_MESSAGES = 100_000;
const DEFAULT_WAIT_MS = 30_000;
const MIN_WAIT_MS = 100;
const MAX_WAIT_MS = 600_000;

const MORE_HELP = `
It takes the same flags and variables as serve. It only reads: it joins no group, commits nothing and makes no topic.
With no expression, it tries the filter that the settings give the queue.

The exit code is 0 if no message would be dead-lettered, 2 if some would, and 1 if the test could not be made in full.

Examples:
  sublet filter test 'value.total > 100' --brokers 127.0.0.1:9092 --topic orders
  sublet filter test --config sublet.yaml --queue orders
  echo '{"total": 250}' | sublet filter test 'value.total > 100' --file -`;

export function addFilterCommand(program: Command): void {
  const command = program
    .command("filter")
    .description("try a filter")
    .command("test [expression]")
    .description("show what a filter would do with a topic's newest messages")
    .option("--queue <name>", "which queue, if the settings have several")
    .option(
      "--limit <count>",
      `how many messages to read from Kafka (default ${DEFAULT_MESSAGES})`,
      asArgument(ranged(parseWhole, 1, MAX_MESSAGES, String)),
    )
    .option(
      "--timeout <duration>",
      `how long to read for at most (default ${formatDuration(DEFAULT_WAIT_MS)})`,
      asArgument(ranged(parseDuration, MIN_WAIT_MS, MAX_WAIT_MS, formatDuration)),
    )
    .option(
      "--file <path>",
      "in place of Kafka, try the messages that publish would make of this file; - is standard input",
    )
    .addOption(new Option("--split <how>", "with --file: what one message is, as for publish").choices(SPLITS))
    .option("--key <key>", "with --file: the key of every message")
    .option("--header <name=value>", "with --file: a header for every message; can be repeated", addHeader)
    .option("--json", "print JSON")
    .addHelpText("after", MORE_HELP);
  const settings = addConfigOptions(command);
  command.action(async (expression: string | undefined, flags: Partial<TestFlags>) => {
    if (flags.file !== undefined && flags.limit !== undefined)
      throw new CommandError("--limit is for messages from Kafka. With --file, every message is tried");
    const { testFilter } = await import("./filter-test.js");
    process.exitCode = await testFilter(
      expression,
      { limit: DEFAULT_MESSAGES, timeout: DEFAULT_WAIT_MS, ...flags },
      { flags: settings(), variables: process.env },
    );
  });
}
