import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Program } from "../test/support/toolchains.js";
import { LinePeer, RUN_TIMEOUT_MS } from "./rig.js";
import type { Task, TaskResult } from "./task.js";

/** One of the programs in workers/, in the place of a `Consumer`. They can only drain a queue. */
export class ForeignConsumer extends LinePeer {
  private readonly exited = once(this.child, "exit");

  constructor({ command, args }: Program) {
    super(spawn(command, args, { stdio: ["pipe", "pipe", "inherit"], timeout: RUN_TIMEOUT_MS }));
  }

  run(task: Task): Promise<TaskResult> {
    return this.ask(task);
  }

  async stop(): Promise<void> {
    this.child.stdin?.end();
    await this.exited;
  }
}
