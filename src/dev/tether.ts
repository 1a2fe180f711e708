import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";

const WATCHER = `
const ids = new Set();
require("node:readline").createInterface(process.stdin)
  .on("line", (line) => ids[line[0] === "+" ? "add" : "delete"](Number(line.slice(1))))
  .on("close", () => ids.forEach((id) => { try { process.kill(id, "SIGKILL"); } catch {} }));`;

const ids = new Set<number>();
let pipe: Socket | undefined;

/** One that cannot be started, or is killed, is tried again with the next child. */
function startWatcher(): Socket | undefined {
  try {
    const watcher = spawn(process.execPath, ["-e", WATCHER], { stdio: ["pipe", "ignore", "ignore"], detached: true });
    watcher.on("error", () => undefined).unref();
    if (watcher.pid === undefined) return undefined;
    watcher.once("exit", () => {
      pipe = undefined;
    });
    const input = (watcher.stdin as Socket).unref().on("error", () => undefined);
    for (const id of ids) input.write(`+${id}\n`);
    return input;
  } catch {
    return undefined;
  }
}

/**
 * Makes sure that a child, or with `group` its whole process group, dies with this process, even if
 * this one is killed outright. One small watcher holds a pipe from us, and acts when the pipe closes.
 */
export function tether(child: ChildProcess, group = false): void {
  if (child.pid === undefined) return;
  const id = group ? -child.pid : child.pid;
  ids.add(id);
  if (pipe === undefined) pipe = startWatcher();
  else pipe.write(`+${id}\n`);
  child.once("exit", () => {
    ids.delete(id);
    pipe?.write(`-${id}\n`);
  });
}
