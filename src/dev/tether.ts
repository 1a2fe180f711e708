import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";

const WATCHER = `
const ids = new Set();
require("node:readline").createInterface(process.stdin)
  .on("line", (line) => ids[line[0] === "+" ? "add" : "delete"](Number(line.slice(1))))
  .on("close", () => ids.forEach((id) => { try { process.kill(id, "SIGKILL"); } catch {} }));`;

let pipe: Socket | undefined;

/**
 * Makes sure that a child, or with `group` its whole process group, dies with this process, even if
 * this one is killed outright. One small watcher holds a pipe from us, and acts when the pipe closes.
 */
export function tether(child: ChildProcess, group = false): void {
  if (child.pid === undefined) return;
  if (pipe === undefined) {
    const watcher = spawn(process.execPath, ["-e", WATCHER], { stdio: ["pipe", "ignore", "ignore"], detached: true });
    watcher.unref();
    pipe = (watcher.stdin as Socket).unref().on("error", () => undefined);
  }
  const id = group ? -child.pid : child.pid;
  pipe.write(`+${id}\n`);
  child.once("exit", () => pipe?.write(`-${id}\n`));
}
