import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";
import { work } from "../../src/worker/index.js";
import { CLI } from "./server-process.js";

/** A library worker that lasts as long as the test, with the events that would be warnings kept in a list. */
export const startWorker = ((options, handler) => {
  const worker = work(options, handler);
  const events: Record<string, unknown>[] = [];
  for (const name of ["disconnected", "failed", "lost", "unsettled"] as const)
    worker.on(name, (event) => events.push({ name, ...event }));
  onTestFinished(() => worker.pause());
  return Object.assign(worker, { events });
}) as (...args: Parameters<typeof work>) => ReturnType<typeof work> & { events: Record<string, unknown>[] };

/** A promise that the test resolves. */
export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** Runs the built CLI to its end. */
export function sublet(args: string[], input: string | Buffer = "", env = {}) {
  return new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
    const child = execFile(
      process.execPath,
      [CLI, ...args],
      { env: { ...process.env, ...env } },
      (error, stdout, stderr) => resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
    child.stdin?.on("error", () => {}).end(input);
  });
}

/** A process that lasts as long as the test, with its output as lines. */
export function background(
  command: string,
  args: string[],
  options: { env?: object; cwd?: string; detached?: boolean } = {},
) {
  const child = spawn(command, args, {
    ...options,
    env: { ...process.env, ...options.env },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const [lines, errors]: string[][] = [[], []];
  createInterface(child.stdout).on("line", (line) => lines.push(line));
  createInterface(child.stderr).on("line", (line) => errors.push(line));
  const exited = once(child, "exit").then(([code]) => code);
  const signal = (name: NodeJS.Signals) => {
    child.kill(name);
    return exited;
  };
  onTestFinished(async () => void (await signal("SIGKILL")));
  return { child, lines, errors, exited, signal };
}

export function isAlive(pid: number) {
  return new Promise<boolean>((resolve) =>
    execFile("ps", ["-o", "stat=", "-p", String(pid)], (error, state) => resolve(!error && !state.startsWith("Z"))),
  );
}
