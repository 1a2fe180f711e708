import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, openSync } from "node:fs";
import { Socket } from "node:net";
import { createInterface } from "node:readline";

/** Real pipes for one program. */
export interface Pipes {
  /** The program's ends of its input and its errors. The caller closes them once the program has them. */
  readonly descriptors: readonly [stdin: number, stderr: number];
  readonly stdin: Socket;
  readonly stderr: Socket;
}

/** For each line of its input, a subshell holds two new pipes as 4 and 5, prints its process id, and waits for a line more. */
const SCRIPT = `exec 3<&0
while read -r _; do
  : | { exec 4<&0; : | { exec 5<&0; read -r id _ </proc/self/stat && echo "$id" && read -r _ <&3; }; } || exit
done`;
const MAX_WAIT_MS = 10_000;
const SHELL_ENDED = "the shell that makes its pipes has ended, perhaps at the limit on processes";

interface Shell {
  readonly child: ChildProcess;
  readonly lines: AsyncIterator<string>;
}

/**
 * What Node calls a pipe is a socket, which Linux does not let a program open as /dev/stdin or /dev/stderr. Node cannot make
 * a real one, so one shell makes them all, and they are taken from it through /proc. It sees no message, and ends with this process.
 */
export class Plumbing {
  private shell: Shell | undefined;
  private last: Promise<unknown> = Promise.resolve();

  /** Rejects if this system has no way to make them. */
  static async create(): Promise<Plumbing> {
    const plumbing = new Plumbing();
    const { descriptors, stdin, stderr } = await plumbing.pipes();
    for (const descriptor of descriptors) closeSync(descriptor);
    stdin.destroy();
    stderr.destroy();
    return plumbing;
  }

  /** One at a time, so the caller has used them before the next are made. */
  pipes(): Promise<Pipes> {
    const made = this.last.then(() => this.make());
    this.last = made.catch(() => undefined);
    return made;
  }

  private async make(): Promise<Pipes> {
    if (this.shell?.child.exitCode !== null || this.shell.child.signalCode !== null) this.shell = await startShell();
    const { child, lines } = this.shell;
    const timer = setTimeout(() => child.stdin?.destroy() && child.kill("SIGKILL"), MAX_WAIT_MS);
    child.stdin?.write("\n");
    const line = await lines.next().finally(() => clearTimeout(timer));
    if (line.done) {
      this.shell = undefined;
      throw new Error(SHELL_ENDED);
    }
    try {
      return takePipes(`/proc/${Number(line.value)}/fd`);
    } finally {
      child.stdin?.write("\n");
    }
  }
}

async function startShell(): Promise<Shell> {
  // In its own process group, so that Ctrl-C leaves it for the jobs that are starting.
  const child = spawn("/bin/sh", ["-c", SCRIPT], { stdio: ["pipe", "pipe", "ignore"], env: {}, detached: true });
  await once(child, "spawn");
  child.stdin.on("error", () => undefined);
  return { child, lines: createInterface(child.stdout)[Symbol.asyncIterator]() };
}

function takePipes(folder: string): Pipes {
  const opened: number[] = [];
  try {
    for (const name of ["4", "5"])
      for (const mode of [constants.O_RDONLY, constants.O_WRONLY]) opened.push(openSync(`${folder}/${name}`, mode));
  } catch (error) {
    for (const descriptor of opened) closeSync(descriptor);
    throw (error as NodeJS.ErrnoException).code === "ENOENT" ? new Error(SHELL_ENDED) : error;
  }
  const [inputReader, inputWriter, errorReader, errorWriter] = opened as [number, number, number, number];
  return {
    descriptors: [inputReader, errorWriter],
    stdin: new Socket({ fd: inputWriter, readable: false, writable: true }),
    stderr: new Socket({ fd: errorReader, readable: true, writable: false }),
  };
}
