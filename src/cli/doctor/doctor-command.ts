import type { Command } from "commander";

export function addDoctorCommand(program: Command): void {
  program.command("doctor").description("check settings against the live cluster");
}
