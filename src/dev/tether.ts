import { type ChildProcess, spawn } from "node:child_process";

const WATCHER = `process.stdin.resume().on("end", () => { try { process.kill(Number(process.argv[1]), "SIGKILL"); } catch {} })`;

/**
 * Makes sure that a child dies with this process, even if this one is killed outright. A small
 * watcher holds a pipe from us, and kills the child when the pipe closes.
 */
export function tether(child: ChildProcess): void {
  if (child.pid === undefined) return;
  const watcher = spawn(process.execPath, ["-e", WATCHER, String(child.pid)], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  child.once("exit", () => watcher.kill("SIGKILL"));
}
