import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync } from "node:fs";
import type { Readable } from "node:stream";
import { tether } from "../../dev/tether.js";
import type { Job } from "../../worker/index.js";
import { aborted } from "../terminal.js";
import { variablesOf } from "./job-variables.js";
import type { Output } from "./output.js";
import type { Pipe, Plumbing } from "./plumbing.js";
import { Relay } from "./relay.js";

const REASON_BYTES = 900;
const KILL_AFTER_MS = 2000;

export interface Surroundings {
  readonly command: readonly string[];
  /** Without it, a program has Node's own sockets. */
  readonly plumbing: Plumbing | undefined;
  /** Without it, a program writes straight to this process's. */
  readonly stdout: Output | undefined;
  readonly stderr: Output;
}

export interface Ending {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  /** The end of its standard error. */
  readonly said: string;
  /** Why its standard output could not be passed on. */
  readonly outputFailure: NodeJS.ErrnoException | undefined;
}

type ProgramJob = Job<Uint8Array | null>;

interface Started {
  readonly child: ChildProcess;
  readonly stdout: Readable | undefined;
  readonly stderr: Readable;
}

/** Runs a program for one job, with no shell. Whatever it started is killed when it ends. Rejects only if it could not be started. */
export function runProgram(surroundings: Surroundings, job: ProgramJob): Promise<Ending> {
  return start(surroundings, job, (started) => follow(started, surroundings, job.signal));
}

/** `started` is called in the same turn, before the program can have written anything or ended. */
async function start(
  { command: [program = "", ...args], plumbing, stdout }: Surroundings,
  job: ProgramJob,
  started: (what: Started) => Promise<Ending>,
): Promise<Ending> {
  const input = await plumbing?.input(job.value);
  let errors: Pipe | undefined;
  let results: Pipe | undefined;
  try {
    errors = await plumbing?.pipe();
    results = stdout && (await plumbing?.pipe());
    // In its own process group, so that Ctrl-C lets it finish, and so that all of it can be killed.
    const child = spawn(program, args, {
      env: { ...process.env, ...variablesOf(job) },
      stdio: [input?.fd ?? "pipe", results?.writer ?? "inherit", errors?.writer ?? "pipe"],
      detached: true,
    });
    if (child.pid === undefined) throw (await once(child, "error"))[0];
    tether(child, true);
    // A program need not read its input.
    child.stdin?.on("error", () => undefined).end(job.value ?? undefined);
    return started({ child, stdout: results?.reader, stderr: errors?.reader ?? (child.stderr as Readable) });
  } finally {
    for (const pipe of [errors, results]) if (pipe !== undefined) closeSync(pipe.writer);
    await input?.close().catch(() => undefined);
  }
}

async function follow({ child, stdout, stderr }: Started, outputs: Surroundings, stop: AbortSignal): Promise<Ending> {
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
  if (stop.aborted) interrupt();
  stop.addEventListener("abort", interrupt);
  let tail = Buffer.alloc(0);
  stderr.on("data", (chunk: Buffer) => {
    tail = Buffer.concat([tail, chunk]).subarray(-REASON_BYTES);
  });
  const results = stdout && outputs.stdout && new Relay(stdout, outputs.stdout);
  const relays = [new Relay(stderr, outputs.stderr), ...(results ? [results] : [])];

  const [code, signal] = await new Promise<[Ending["code"], Ending["signal"]]>((resolve) =>
    child.once("exit", (...how) => resolve(how)),
  );
  stop.removeEventListener("abort", interrupt);
  clearTimeout(timer);
  signalAll("SIGKILL");
  for (const relay of relays) relay.programEnded();
  await Promise.all(relays.map(({ ended }) => ended));
  // Its output is its work, so the job is not done before that has left.
  const outputFailure = await Promise.race([results?.written, aborted(stop).then(() => undefined)]);
  return { code, signal, said: tail.toString().trim(), outputFailure };
}
