import type { Command } from "commander";

export function addFilterCommand(program: Command): void {
  program.command("filter").description("try a filter");
}
