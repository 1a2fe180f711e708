import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { tether } from "../src/dev/tether.js";
import type { Program } from "../test/support/toolchains.js";
import type { Task, TaskResult } from "./task.js";

const RUN_TIMEOUT_MS = 900_000;

/** One of the programs in workers/, which answer each line of JSON with another. They can only drain a queue. */
export class ForeignConsumer {
  readonly child: ChildProcess;
  private readonly lines: AsyncIterator<string>;
  private readonly exited: Promise<unknown>;

  constructor({ command, args }: Program) {
    this.child = spawn(command, args, { stdio: ["pipe", "pipe", "inherit"], timeout: RUN_TIMEOUT_MS });
    tether(this.child);
    this.exited = once(this.child, "exit");
    this.lines = createInterface(this.child.stdout as NodeJS.ReadableStream)[Symbol.asyncIterator]();
  }

  async run(task: Task): Promise<TaskResult> {
    this.child.stdin?.write(`${JSON.stringify(task)}\n`);
    const { done, value } = await this.lines.next();
    if (done) throw new Error("the worker ended with no result");
    return JSON.parse(value);
  }

  async stop(): Promise<void> {
    this.child.stdin?.end();
    await this.exited;
  }
}
