import { type Command, Option } from "commander";
import { OVERRIDES } from "../config/overrides.js";

/** Adds the flags that stand for settings. Returns a way to read them, by flag name, once they are parsed. */
export function addConfigOptions(command: Command, only?: readonly string[]): () => Record<string, string | undefined> {
  const join = (value: string, before: string | undefined): string =>
    before === undefined ? value : `${before},${value}`;
  const options = [
    new Option("--config <file>", "a YAML or JSON file of settings"),
    new Option("--topic <name>", "serve a topic as a queue of the same name; can be repeated").argParser(join),
    ...OVERRIDES.map(
      ({ flag, argument, help }) => new Option(argument ? `--${flag} <${argument}>` : `--${flag}`, help),
    ),
  ].filter((option) => only?.includes(option.name()) ?? true);
  for (const option of options) command.addOption(option);
  return () =>
    Object.fromEntries(
      options.map((option) => [option.name(), command.getOptionValue(option.attributeName())?.toString()]),
    );
}
