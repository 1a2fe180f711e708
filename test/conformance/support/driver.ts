import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { until } from "../../support/until.js";

export interface Report {
  readonly is: string;
  readonly atMs: number;
  readonly offset: number;
  readonly attempt: number;
  readonly reason: string;
  readonly [field: string]: unknown;
}

/** One library's driver, in a process of its own. */
export class Driver {
  readonly reports: Report[] = [];
  readonly child: ChildProcessWithoutNullStreams;
  private readonly exited: Promise<unknown>;
  stderr = "";

  constructor({ command, args }: { command: string; args: string[] }, env: object) {
    this.child = spawn(command, args, { env: { ...process.env, ...env } });
    this.exited = once(this.child, "close");
    // Only whole lines: a kill can cut the last.
    let rest = "";
    this.child.stdout.setEncoding("utf8").on("data", (text) => {
      const lines = (rest + text).split("\n");
      rest = lines.pop() as string;
      for (const line of lines) this.reports.push(JSON.parse(line));
    });
    this.child.stdin.on("error", () => {});
    this.child.stderr.on("data", (text) => {
      this.stderr += text;
    });
  }

  get isRunning() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  send(command: string, fields: object = {}) {
    this.child.stdin.write(`${JSON.stringify({ do: command, ...fields })}\n`);
    return this;
  }

  all(is: string) {
    return this.reports.filter((report) => report.is === is);
  }

  offsets(is: string) {
    return this.all(is).map(({ offset }) => offset);
  }

  /** Waits for this many reports of a kind in all, and gives the last of those. */
  saw(is: string, count = 1) {
    return until(() => {
      const found = this.all(is);
      if (found.length < count) throw new Error(`${found.length} of ${count} "${is}" reports. ${this.story}`);
      return found[count - 1];
    });
  }

  get story() {
    const others = this.reports.filter(({ is }) => is !== "started" && is !== "ended").slice(-15);
    const started = `The last offsets started: ${this.offsets("started").slice(-15)}`;
    return [started, ...others.map((report) => JSON.stringify(report)), this.stderr].join("\n");
  }

  async kill() {
    this.child.kill("SIGKILL");
    await this.exited;
  }
}
