import { setTimeout as sleep } from "node:timers/promises";
import { describeJob, describeStuck } from "../../worker/events.js";
import { type Worker, type WorkerOptions, work } from "../../worker/index.js";
import { aborted, CommandError } from "../terminal.js";
import { Host } from "./host.js";
import { Log } from "./log.js";
import { Plumbing } from "./plumbing.js";
import type { Program } from "./program.js";

/** How long the last of the log may take to leave. */
const FLUSH_MS = 2000;

/** Runs a command for each message, until `stop` aborts or the server refuses the worker. */
export async function runWorker(
  { timeoutMs, ...options }: WorkerOptions,
  command: readonly string[],
  program: Program,
  stop: AbortSignal,
): Promise<void> {
  const log = new Log();
  const say = (line: string): void => log.say(line);
  process.stderr.on("error", () => undefined);
  // Elsewhere, a socket can be opened by those names.
  const plumbing =
    process.platform !== "linux"
      ? undefined
      : await Plumbing.create().catch((error: Error) => {
          say(`programs cannot open /dev/stdin or /dev/stderr by name here: ${error.message}`);
          return undefined;
        });
  const host: Host = new Host(program, { command, plumbing, log, timeoutMs }, () => worker);
  const worker: Worker = work(options, (job) => host.run(job))
    .on("connected", () => say(`working on ${options.queue} at ${options.server}`))
    .on("disconnected", ({ error }) => say(`not connected, and trying again: ${error.rawMessage}`))
    .on("failed", ({ job, error }) => say(describeJob(job, "failed", error)))
    .on("lost", ({ job, reason }) => say(describeJob(job, "the lease was lost", reason)))
    .on("stuck", (event) => say(describeStuck(event)))
    .on("unsettled", ({ job, verb, reason }) => say(describeJob(job, `its ${verb} did not count`, reason)));
  void aborted(stop).then(() => worker.stop());
  await worker.done.finally(() => Promise.race([log.flushed, sleep(FLUSH_MS)]));
  if (host.fatal !== undefined) throw new CommandError(host.fatal);
}
