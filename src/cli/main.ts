#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { ConfigError } from "../core/config-error.js";
import { addAdminCommands } from "./admin/admin-commands.js";
import { addConfigCommand } from "./config-command.js";
import { addDevCommand } from "./dev-command.js";
import { addDoctorCommand } from "./doctor/doctor-command.js";
import { addFilterCommand } from "./filter/filter-command.js";
import { addPublishCommand } from "./publish-command.js";
import { addServeCommand } from "./serve-command.js";
import { CommandError, printable } from "./terminal.js";
import { addWorkCommand } from "./work/work-command.js";

const { version } = createRequire(import.meta.url)("sublet-broker/package.json") as { version: string };

// Each command loads its own code when it runs, so that the small ones start quickly.
const program = new Command("sublet")
  .description("Kafka topics as work queues")
  .version(version)
  .showHelpAfterError("(--help shows the usage)");
addServeCommand(program);
addDevCommand(program);
addWorkCommand(program);
addPublishCommand(program);
addAdminCommands(program);
addConfigCommand(program);
addDoctorCommand(program);
addFilterCommand(program);

// A reader such as `head` may close the pipe early.
process.stdout.on("error", (error: NodeJS.ErrnoException) =>
  process.exit(error.code === "EPIPE" ? process.exitCode : 1),
);

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof ConfigError || error instanceof CommandError)) throw error;
  console.error(`sublet: ${error.message.split("\n").map(printable).join("\n")}`);
  process.exitCode = 1;
}
// Timers of work that was given up on, such as a write to a broker that is down, must not keep the process.
process.stdout.write("", () => process.exit());
