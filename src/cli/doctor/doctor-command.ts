import type { Command } from "commander";
import { addConfigOptions } from "../config-options.js";
import { CommandError } from "../terminal.js";

const MORE_HELP = `
It takes the same flags, variables and file as serve. It changes nothing in Kafka, and never prints a secret.
The exit code is 1 if it finds a problem, and 0 if it finds only warnings.

Examples:
  sublet doctor --brokers 127.0.0.1:9092 --topic orders
  sublet doctor --config sublet.yaml --publish emails --json`;

interface Options {
  readonly publish?: string[];
  readonly all?: boolean;
  readonly json?: boolean;
}

export function addDoctorCommand(program: Command): void {
  const command = program.command("doctor [file]").description("check settings against the live cluster");
  const flags = addConfigOptions(command);
  command
    .option(
      "--publish <topic>",
      "also check that this topic can be published to; can be repeated",
      (value, before: string[] = []) => [...before, ...value.split(",")],
    )
    .option("--all", "list every topic and command, however many there are")
    .option("--json", "print JSON")
    .addHelpText("after", MORE_HELP)
    .action(async (file: string | undefined, { publish = [], all = false, json = false }: Options) => {
      const [{ loadWithNotes }, { parseTopicName }, { examine }, { findingsOf }, { jsonReport, textReport }] =
        await Promise.all([
          import("../../config/load.js"),
          import("../../config/queue-schema.js"),
          import("../../doctor/examine.js"),
          import("../../doctor/finding.js"),
          import("./report.js"),
        ]);
      const { config, notes } = loadWithNotes({
        flags: { ...flags(), ...(file !== undefined && { config: file }) },
        variables: process.env,
      });
      const published = publish.map((name) => {
        try {
          return parseTopicName(name.trim());
        } catch (error) {
          throw new CommandError(`--publish: ${(error as Error).message}`);
        }
      });
      const { ok, warning } = findingsOf("settings");
      const slips = notes.map(({ level, text: detail }) =>
        level === "warn"
          ? warning({ detail }, "A setting may not do what you meant.", "Correct it, or take it out.")
          : ok({ detail }, "The client's file has properties that Sublet has no use for."),
      );
      const findings = [...(await examine(config, published)), ...slips];
      if (findings.some(({ status }) => status === "problem")) process.exitCode = 1;
      console.log(json ? jsonReport(findings) : textReport(findings, all));
    });
}
