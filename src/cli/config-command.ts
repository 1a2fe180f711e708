import type { Command } from "commander";
import { formatAddress } from "../core/address.js";
import { addConfigOptions } from "./config-options.js";
import { printable } from "./terminal.js";

const MORE_HELP = `
It takes the same flags and variables as serve, and connects to nothing. Secrets are never printed.

Examples:
  sublet config check sublet.yaml
  sublet config check --config sublet.yaml --json`;

export function addConfigCommand(program: Command): void {
  const command = program
    .command("config")
    .description("check settings")
    .command("check [file]")
    .description("check settings, and show what they come to");
  const flags = addConfigOptions(command);
  command
    .option("--json", "print JSON")
    .addHelpText("after", MORE_HELP)
    .action(async (file: string | undefined, { json }: { json?: boolean }) => {
      const [{ loadConfig }, { queueTexts }] = await Promise.all([
        import("../config/load.js"),
        import("../config/queue-texts.js"),
      ]);
      const config = loadConfig({
        flags: { ...flags(), ...(file !== undefined && { config: file }) },
        variables: process.env,
      });
      const server = {
        listen: formatAddress(config.listen),
        namespace: config.namespace,
        maxBufferBytes: config.maxBufferBytes,
        brokers: config.kafka.brokers.map(formatAddress).join(","),
        tls: config.tls !== undefined,
        auth: config.auth !== undefined,
      };
      const queues = config.queues.map((queue) => [queue.name, queueTexts(queue)] as const);
      const list = (values: object, indent: string): string[] =>
        Object.entries(values).map(([key, value]) => `${indent}${key}: ${value}`);
      const lines = json
        ? [JSON.stringify({ ...server, queues: Object.fromEntries(queues) })]
        : [
            "The settings are valid.",
            ...list(server, ""),
            ...queues.flatMap(([name, texts]) => [`queue ${name}:`, ...list(texts, "  ")]),
          ];
      console.log(lines.map(printable).join("\n"));
    });
}
