import type { Command } from "commander";
import type { Loaded } from "../config/load.js";
import { formatAddress } from "../core/address.js";
import { addConfigOptions } from "./config-options.js";
import { printable } from "./terminal.js";

const MORE_HELP = `
It takes the same flags and variables as serve, and opens the same files. It connects to nothing: sublet doctor does.
Secrets are never printed.

Examples:
  sublet config check sublet.yaml
  sublet config check --kafka-config client.properties --topic orders --json`;

export function addConfigCommand(program: Command): void {
  const parent = program.command("config").description("check settings");
  const command = parent.command("check [file]").description("check settings, and show what they come to");
  const flags = addConfigOptions(command);
  command
    .option("--json", "print JSON")
    .addHelpText("after", MORE_HELP)
    .action(async (file: string | undefined, { json }: { json?: boolean }) => {
      const { loadWithNotes } = await import("../config/load.js");
      const loaded = loadWithNotes({
        flags: { ...flags(), ...(file !== undefined && { config: file }) },
        variables: process.env,
      });
      console.log((await report(loaded, json ?? false)).map(printable).join("\n"));
    });
  parent
    .command("schema")
    .description("print the JSON Schema of the settings file, for editors")
    .action(async () => {
      const { jsonSchema } = await import("../config/json-schema.js");
      console.log(JSON.stringify(jsonSchema(), null, 2));
    });
}

async function report({ config, notes }: Loaded, json: boolean): Promise<string[]> {
  const [{ queueTexts }, { kafkaProtocol, shownSettings }] = await Promise.all([
    import("../config/queue-texts.js"),
    import("../config/shown.js"),
  ]);
  const settings = shownSettings(config);
  const queues = config.queues.map((queue) => [queue.name, queueTexts(queue)] as const);
  if (json)
    return [
      JSON.stringify({
        listen: formatAddress(config.listen),
        namespace: config.namespace,
        maxBufferBytes: config.maxBufferBytes,
        brokers: settings["kafka.brokers"],
        tls: config.tls !== undefined,
        auth: config.auth !== undefined,
        kafkaProtocol: kafkaProtocol(config),
        settings,
        queues: Object.fromEntries(queues),
        notes,
      }),
    ];
  const list = (values: object, isWanted = (_key: string): boolean => true): string[] =>
    Object.entries(values).flatMap(([key, value]) => (isWanted(key) ? `  ${key}: ${value}` : []));
  return [
    "The settings are valid.",
    `server, ${config.tls ? "with" : "without"} TLS and ${config.auth ? "with" : "without"} auth on its own port:`,
    ...list(settings, (key) => !key.startsWith("kafka.")),
    `Kafka, over ${kafkaProtocol(config)}:`,
    ...list(settings, (key) => key.startsWith("kafka.")),
    ...queues.flatMap(([name, texts]) => [`queue ${name}:`, ...list(texts)]),
    ...notes.map(({ level, text }) => `${level === "warn" ? "warning" : "note"}: ${text}`),
  ];
}
