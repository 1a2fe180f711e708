import { isUtf8 } from "node:buffer";
import { spawn } from "node:child_process";
import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { tether } from "../dev/tether.js";
import type { Job } from "../worker/index.js";

/** EX_DATAERR in sysexits.h: the input is at fault. */
export const REJECT_EXIT_CODE = 65;
const REASON_BYTES = 900;
const KILL_AFTER_MS = 2000;
/** Systems refuse to start a program with a much longer variable. */
const MAX_VARIABLE_BYTES = 32 * 1024;

export function canRun(program: string): boolean {
  const places = program.includes("/")
    ? [program]
    : (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, program));
  return places.some((place) => {
    try {
      accessSync(place, constants.X_OK);
      return statSync(place).isFile();
    } catch {
      return false;
    }
  });
}

function variablesOf(job: Job<Uint8Array | null>): Record<string, string | undefined> {
  const key = job.key && Buffer.from(job.key);
  const headers = job.headers.map(({ key: name, value }) => [name, value && Buffer.from(value).toString()]);
  const all = {
    TOPIC: job.topic,
    PARTITION: job.partition,
    OFFSET: job.offset,
    ATTEMPT: job.attempt,
    TIMESTAMP_MS: job.timestampMs,
    KEY: key && isUtf8(key) && !key.includes(0) ? key : null,
    KEY_BASE64: key?.toString("base64"),
    HEADERS: JSON.stringify(headers),
    TOMBSTONE: job.value === null ? 1 : null,
  };
  const fitting = (text: string | undefined): string | undefined =>
    Buffer.byteLength(text ?? "") > MAX_VARIABLE_BYTES ? undefined : text;
  return Object.fromEntries(
    Object.entries(all).map(([name, value]) => [`SUBLET_JOB_${name}`, fitting(value?.toString())]),
  );
}

/** Runs a program for one job, with no shell. Whatever it started is killed when it ends. */
export function runProgram([program = "", ...args]: readonly string[], job: Job<Uint8Array | null>): Promise<void> {
  return new Promise((resolve, reject) => {
    // In its own process group, so that Ctrl-C lets it finish, and so that all of it can be killed.
    const child = spawn(program, args, {
      env: { ...process.env, ...variablesOf(job) },
      stdio: ["pipe", "inherit", "pipe"],
      detached: true,
    });
    tether(child, true);
    const signalAll = (signal: NodeJS.Signals): void => {
      try {
        if (child.pid !== undefined) process.kill(-child.pid, signal);
      } catch {
        // None of it is left.
      }
    };
    let timer: NodeJS.Timeout | undefined;
    const interrupt = (): void => {
      signalAll("SIGTERM");
      timer = setTimeout(() => signalAll("SIGKILL"), KILL_AFTER_MS);
    };
    job.signal.addEventListener("abort", interrupt);
    let tail = Buffer.alloc(0);
    child.stderr.on("data", (chunk: Buffer) => {
      process.stderr.write(chunk);
      tail = Buffer.concat([tail, chunk]).subarray(-REASON_BYTES);
    });
    // A program need not read its input.
    child.stdin.on("error", () => undefined).end(job.value ?? undefined);
    child.on("error", reject);
    child.on("exit", () => {
      job.signal.removeEventListener("abort", interrupt);
      clearTimeout(timer);
      signalAll("SIGKILL");
      // Something that left the group may still hold the pipe.
      timer = setTimeout(() => child.stderr.destroy(), KILL_AFTER_MS);
    });
    child.on("close", (code, signal) => {
      clearTimeout(timer);
      const reason = [code === null ? `killed by ${signal}` : `exit ${code}`, tail.toString().trim()]
        .filter(Boolean)
        .join(": ");
      if (code === REJECT_EXIT_CODE) job.reject(reason);
      if (code === 0) resolve();
      else reject(new Error(reason));
    });
  });
}
