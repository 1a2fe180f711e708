import type { Command } from "commander";
import { OVERRIDES } from "../config/overrides.js";
import { addConfigOptions } from "./config-options.js";
import { stopSignal } from "./terminal.js";

const MORE_HELP = `
Kafka is fetched through Maven once, and cached. Its data is deleted when this stops.

Examples:
  sublet dev --demo
  sublet dev --topic orders --ordering key`;

export function addDevCommand(program: Command): void {
  const command = program
    .command("dev")
    .description("run the server on a throw-away local Kafka")
    .option("--demo", "add a producer and a few uneven workers")
    .option("--memory", "use the in-memory log in place of Kafka")
    .addHelpText("after", MORE_HELP);
  const flags = addConfigOptions(command, [
    "config",
    "topic",
    "listen",
    "allow-anonymous",
    "log-level",
    ...OVERRIDES.filter(({ path }) => path[0] === "*").map(({ flag }) => flag),
  ]);
  command.action(async (options: { demo?: boolean; memory?: boolean }) => {
    const signal = stopSignal();
    const { runDev } = await import("./dev.js");
    await runDev({ flags: flags(), demo: options.demo ?? false, memory: options.memory ?? false }, signal);
  });
}
