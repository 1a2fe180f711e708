import type { Command } from "commander";
import { parseDuration, parseWhole, ranged } from "../config/units.js";
import { addClientOptions, asArgument, type ClientFlags, withServer } from "./client-options.js";
import { canRun, REJECT_EXIT_CODE, runProgram } from "./run-program.js";
import { aborted, CommandError, printable, stopSignal } from "./terminal.js";

const MORE_HELP = `
The value comes on standard input, and the rest in SUBLET_JOB_TOPIC, _PARTITION, _OFFSET, _ATTEMPT,
_TIMESTAMP_MS, _KEY, _KEY_BASE64, _HEADERS and _TOMBSTONE. No shell is involved.
Exit 0 acks, ${REJECT_EXIT_CODE} dead-letters, and anything else retries, with the end of standard error as the reason.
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

export function addWorkCommand(program: Command): void {
  const time = (minMs: number): ((text: string) => number) =>
    asArgument(ranged(parseDuration, minMs, MAX_TIMEOUT_MS, (ms) => `${ms}ms`));
  addClientOptions(program.command("work <queue> <command...>").description("run a program for each message"))
    .option("--concurrency <number>", "programs at once", asArgument(ranged(parseWhole, 1, MAX_CONCURRENCY, String)), 1)
    .option("--timeout <duration>", "stop a program after this long, and retry its message", time(1))
    .option("--lease <duration>", "how long a job waits if this worker dies (default: the queue's)", time(100))
    .addHelpText("after", MORE_HELP)
    .action(async (queue: string, command: string[], flags: WorkFlags) => {
      if (!canRun(command[0] as string))
        throw new CommandError(
          `cannot run ${JSON.stringify(command[0])}: there is no such program, or it is not executable`,
        );
      const signal = stopSignal();
      const [{ work }, { describeJob }] = await Promise.all([
        import("../worker/index.js"),
        import("../worker/events.js"),
      ]);
      await withServer(flags, async (connection) => {
        const options = {
          ...connection,
          queue,
          concurrency: flags.concurrency,
          prefetch: 0,
          timeoutMs: flags.timeout,
          leaseMs: flags.lease,
        };
        const say = (line: string): void => console.error(`sublet: ${printable(line)}`);
        const worker = work(options, (job) => runProgram(command, job))
          .on("connected", () => say(`working on ${queue} at ${connection.server}`))
          .on("disconnected", ({ error }) => say(`not connected, and trying again: ${error.rawMessage}`))
          .on("failed", ({ job, error }) => say(describeJob(job, "failed", error)))
          .on("lost", ({ job, reason }) => say(describeJob(job, "the lease was lost", reason)))
          .on("unsettled", ({ job, verb, reason }) => say(describeJob(job, `its ${verb} did not count`, reason)));
        void aborted(signal).then(() => worker.stop());
        await worker.done;
      });
    });
}
