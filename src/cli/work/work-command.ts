import type { Command } from "commander";
import { parseDuration, parseWhole, ranged } from "../../config/units.js";
import { addClientOptions, asArgument, type ClientFlags, withServer } from "../client-options.js";
import { CommandError, stopSignal } from "../terminal.js";
import { Program, REJECT_EXIT_CODE } from "./program.js";

const MORE_HELP = `
The value comes on standard input, and the rest in SUBLET_JOB_TOPIC, _PARTITION, _OFFSET, _ATTEMPT,
_TIMESTAMP_MS, _KEY, _KEY_BASE64, _HEADERS and _TOMBSTONE. No shell is involved.
Exit 0 acks, ${REJECT_EXIT_CODE} dead-letters, and anything else retries, with the end of standard error as the reason.
If the program cannot be started, its message is released, and the worker waits until it can.
SIGINT or SIGTERM lets running jobs finish. SIGQUIT (Ctrl-\\) kills them.

Examples:
  sublet work orders -- ./handle-order
  sublet work images --concurrency 4 --timeout 5m -- python3 resize.py`;

const MAX_CONCURRENCY = 1000;
const MAX_TIMEOUT_MS = 7 * 86_400_000;

interface WorkFlags extends ClientFlags {
  readonly concurrency: number;
  readonly timeout?: number;
  readonly lease?: number;
}

export function addWorkCommand(parent: Command): void {
  const time = (minMs: number): ((text: string) => number) =>
    asArgument(ranged(parseDuration, minMs, MAX_TIMEOUT_MS, (ms) => `${ms}ms`));
  addClientOptions(parent.command("work <queue> <command...>").description("run a program for each message"))
    .option("--concurrency <number>", "programs at once", asArgument(ranged(parseWhole, 1, MAX_CONCURRENCY, String)), 1)
    .option("--timeout <duration>", "stop a program after this long, and retry its message", time(1))
    .option("--lease <duration>", "how long a job waits if this worker dies (default: the queue's)", time(100))
    .addHelpText("after", MORE_HELP)
    .action(async (queue: string, command: string[], flags: WorkFlags) => {
      const program = new Program(command);
      if (program.obstacle !== undefined) throw new CommandError(program.obstacle);
      const stop = stopSignal();
      const { runWorker } = await import("./run-worker.js");
      const { concurrency, timeout: timeoutMs, lease: leaseMs } = flags;
      await withServer(flags, (connection) =>
        runWorker({ ...connection, queue, concurrency, prefetch: 0, timeoutMs, leaseMs }, command, program, stop),
      );
    });
}
