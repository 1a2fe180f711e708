import type { Command } from "commander";
import { addConfigOptions } from "./config-options.js";
import { aborted, stopSignal } from "./terminal.js";

const MORE_HELP = `
Each flag is also a variable: --max-buffer-bytes is SUBLET_MAX_BUFFER_BYTES.
So is each key of the file: kafka.sasl.password is SUBLET_KAFKA_SASL_PASSWORD.
Flags beat variables, which beat the file.

Examples:
  sublet serve --brokers 127.0.0.1:9092 --topic orders
  sublet serve --kafka-config client.properties --topic orders
  sublet serve --config sublet.yaml`;

export function addServeCommand(program: Command): void {
  const command = program.command("serve").description("run the server").addHelpText("after", MORE_HELP);
  const flags = addConfigOptions(command);
  command.action(async () => {
    const signal = stopSignal();
    const { loadWithNotes } = await import("../config/load.js");
    const { config, notes } = loadWithNotes({ flags: flags(), variables: process.env });
    const [{ createLogger }, { kafkaLog, startServer }] = await Promise.all([
      import("./logger.js"),
      import("./server.js"),
    ]);
    const logger = createLogger(config.logLevel);
    for (const { level, text } of notes) logger[level](text);
    const server = await startServer(config, kafkaLog(config), logger);
    await aborted(signal);
    await server.stop();
  });
}
