import { type Command, Option } from "commander";
import { parseWhole, ranged } from "../../config/units.js";
import { addClientOptions, asArgument, withServer } from "../client-options.js";
import type { AdminFlags, Invocation } from "./flags.js";

type Actions = typeof import("./reading.js") & typeof import("./changing.js");

const whole = (flags: string, help: string, min: number, max: number): Option =>
  new Option(flags, help).argParser(asArgument(ranged(parseWhole, min, max, String)));
const limit = (usual: number): Option => whole("--limit <number>", `the most to show (default ${usual})`, 1, 1_000_000);
const topic = (): Option => new Option("--topic <name>", "the topic, if the queue has several");
const partition = (): Option => whole("--partition <number>", "the partition", 0, 2 ** 31 - 1);
const offset = (help: string): Option => whole("--offset <number>", help, 0, Number.MAX_SAFE_INTEGER);
const place = (): Option[] => [
  topic(),
  partition().makeOptionMandatory(),
  offset("the message's offset").makeOptionMandatory(),
];
const yes = (): Option => new Option("-y, --yes", "do not ask first");
const all = (): Option => new Option("--all", "every dead letter, which is also what no ids means");

function add(
  parent: Command,
  usage: string,
  action: keyof Actions,
  description: string,
  examples: string[],
  options: Option[] = [],
): void {
  const command = parent.command(usage).description(description);
  for (const option of options) command.addOption(option);
  addClientOptions(command.option("--json", "print JSON"))
    .addHelpText("after", `\nExamples:\n${examples.map((example) => `  sublet ${example}`).join("\n")}`)
    .action(async () => {
      const flags = command.opts<AdminFlags>();
      const [queue = "", ids = []] = command.processedArgs as [string?, string[]?];
      const [reading, changing, { connectDirect }] = await Promise.all([
        import("./reading.js"),
        import("./changing.js"),
        import("../../wire/connection.js"),
      ]);
      const run: (invocation: Invocation) => Promise<void> = { ...reading, ...changing }[action];
      await withServer(flags, (connection) =>
        run({
          admin: connectDirect({ ...connection, callTimeoutMs: flags.watch ? undefined : 90_000 }).admin,
          queue,
          ids,
          flags,
        }),
      );
    });
}

export function addAdminCommands(program: Command): void {
  add(program, "queues", "queues", "list the queues", ["queues", "queues --server http://sublet.internal:7468 --json"]);
  add(
    program,
    "lag <queue>",
    "lag",
    "show each partition's lag and backlog",
    ["lag orders", "lag orders --watch"],
    [new Option("--watch", "keep showing it")],
  );
  add(program, "explain <queue>", "explain", "say what holds a queue back, and what to do", ["explain orders"]);
  add(program, "workers <queue>", "workers", "list the connected workers", ["workers orders"], [limit(1000)]);
  add(
    program,
    "messages <queue>",
    "messages",
    "list open messages",
    ["messages orders --state delayed"],
    [
      new Option("--state <state>", "only those in this state").choices([
        "ready",
        "leased",
        "delayed",
        "scheduled",
        "parked",
        "dead-lettering",
      ]),
      limit(100),
    ],
  );
  add(
    program,
    "peek <queue>",
    "peek",
    "read records without leasing them",
    ["peek orders --partition 2 --offset 1041"],
    [topic(), partition(), offset("where to start (default: the committed offset)"), limit(10)],
  );
  add(program, "pause <queue>", "pause", "stop new leases, on every replica", ["pause orders"]);
  add(program, "resume <queue>", "resume", "end a pause", ["resume orders"]);
  add(
    program,
    "seek <queue>",
    "seek",
    "replay or skip, with workers connected",
    ["seek orders --to 2030-01-31T08:00:00Z", "seek orders --partition 2 --to 1041 --yes"],
    [
      new Option("--to <target>", "earliest, latest, an ISO time or an offset").makeOptionMandatory(),
      topic(),
      partition(),
      yes(),
    ],
  );
  add(
    program,
    "retry <queue>",
    "retry",
    "make one message ready now, even a scheduled one",
    ["retry orders --partition 2 --offset 1041"],
    [...place(), yes().hideHelp()],
  );
  add(
    program,
    "skip <queue>",
    "skip",
    "finish one message without running it",
    ["skip orders --partition 2 --offset 1041"],
    [...place(), yes()],
  );
  const dlq = program.command("dlq").description("list, redrive or discard dead letters");
  add(dlq, "list <queue>", "listDeadLetters", "list dead letters", ["dlq list orders"], [limit(100)]);
  add(
    dlq,
    "redrive <queue> [ids...]",
    "redrive",
    "send dead letters back to their queue",
    ["dlq redrive orders 0:17 0:18", "dlq redrive orders --all --yes"],
    [all(), yes()],
  );
  add(dlq, "discard <queue> [ids...]", "discard", "dismiss dead letters", ["dlq discard orders 0:17"], [all(), yes()]);
}
