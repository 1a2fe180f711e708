import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync } from "node:fs";
import type { Readable, Writable } from "node:stream";
import { tether } from "../../dev/tether.js";
import type { Job } from "../../worker/index.js";
import { variablesOf } from "./job-variables.js";
import type { Log } from "./log.js";
import type { Pipes, Plumbing } from "./plumbing.js";

const REASON_BYTES = 900;
const KILL_AFTER_MS = 2000;
/** After a program's end, something that has left its group may still hold its pipe. It gets this much more. */
const LINGER_MS = 2000;
const LINGER_BYTES = 1024 * 1024;

export interface Surroundings {
  readonly command: readonly string[];
  /** Without it, a program has Node's own sockets. */
  readonly plumbing: Plumbing | undefined;
  readonly log: Log;
  /** From the program's start, so that no wait for this process counts. */
  readonly timeoutMs: number | undefined;
}

export interface Ending {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  /** Set if it ran out of time, to whether it was waiting for the log's reader then. */
  readonly late: { readonly wasHeldUp: boolean } | undefined;
  /** The end of its standard error. */
  readonly said: string;
}

export type ProgramJob = Job<Uint8Array | null>;

/** Runs a program for one job, with no shell. Whatever it started is killed when it ends. Rejects only if it could not be started. */
export async function runProgram(surroundings: Surroundings, job: ProgramJob): Promise<Ending> {
  const { command, plumbing, log, timeoutMs } = surroundings;
  const pipes = await plumbing?.pipes();
  const child = await start(command, pipes, job);
  const [stdin, stderr] = [(pipes ?? child).stdin as Writable, (pipes ?? child).stderr as Readable];
  // A program need not read its input.
  stdin.on("error", () => undefined).write(job.value ?? "", () => stdin.destroy());
  const errors = relay(stderr, log);
  const stop = new AbortController();
  let late: Ending["late"];
  const timeIsUp = (): void => {
    if (child.exitCode !== null || child.signalCode !== null) return;
    late = { wasHeldUp: stderr.isPaused() };
    stop.abort();
  };
  // After a turn of the loop, which may bring news of its end.
  const timer = timeoutMs === undefined ? undefined : setTimeout(() => setImmediate(timeIsUp), timeoutMs);
  job.signal.addEventListener("abort", () => stop.abort());
  await awaitExit(child, stop.signal);
  clearTimeout(timer);
  stdin.destroy();
  return { code: child.exitCode, signal: child.signalCode, late, said: await errors.finish() };
}

async function start([program = "", ...args]: readonly string[], pipes: Pipes | undefined, job: ProgramJob) {
  try {
    job.signal.throwIfAborted();
    // In its own process group, so that Ctrl-C lets it finish, and so that all of it can be killed.
    const child = spawn(program, args, {
      env: { ...process.env, ...variablesOf(job) },
      stdio: [pipes?.descriptors[0] ?? "pipe", "inherit", pipes?.descriptors[1] ?? "pipe"],
      detached: true,
    });
    if (child.pid === undefined) throw (await once(child, "error"))[0];
    tether(child, true);
    return child;
  } catch (error) {
    pipes?.stdin.destroy();
    pipes?.stderr.destroy();
    throw error;
  } finally {
    for (const descriptor of pipes?.descriptors ?? []) closeSync(descriptor);
  }
}

async function awaitExit(child: ChildProcess, stop: AbortSignal): Promise<void> {
  const signalAll = (signal: NodeJS.Signals): void => {
    try {
      process.kill(-(child.pid as number), signal);
    } catch {
      // None of it is left.
    }
  };
  let timer: NodeJS.Timeout | undefined;
  const interrupt = (): void => {
    signalAll("SIGTERM");
    timer = setTimeout(() => signalAll("SIGKILL"), KILL_AFTER_MS);
  };
  stop.addEventListener("abort", interrupt);
  await once(child, "exit");
  stop.removeEventListener("abort", interrupt);
  clearTimeout(timer);
  signalAll("SIGKILL");
}

/** Passes a program's errors on, and keeps their end. A slow reader of the log slows the program, as it would under a shell. */
function relay(source: Readable, log: Log): { finish(): Promise<string> } {
  const closed = new Promise((resolve) => source.on("error", () => undefined).once("close", resolve));
  let tail = Buffer.alloc(0);
  let bytesLeft = Infinity;
  source.on("data", (chunk: Buffer) => {
    log.write(chunk);
    tail = Buffer.concat([tail, chunk]).subarray(-REASON_BYTES);
    bytesLeft -= chunk.length;
    if (bytesLeft < 0) source.destroy();
    if (!log.isFull || bytesLeft < Infinity) return;
    source.pause();
    void log.flushed.then(() => source.resume());
  });
  return {
    async finish() {
      bytesLeft = LINGER_BYTES;
      source.resume();
      const timer = setTimeout(() => source.destroy(), LINGER_MS);
      await closed;
      clearTimeout(timer);
      return tail.toString().trim();
    },
  };
}
