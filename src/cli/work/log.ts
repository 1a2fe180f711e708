import { constants, fstatSync, openSync, write } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { printable } from "../terminal.js";

const STDERR = 2;
const MAX_WAITING_BYTES = 1024 * 1024;
const FULL_RETRY_MS = 2;
const writeSome = promisify(write);

/**
 * This process's standard error. Node's own stream ends the process when a write fails, and can block it while the
 * reader is slow. Either would end the jobs that are running.
 */
export class Log {
  /** Resolves when all that was written so far has left or failed. */
  flushed: Promise<void> = Promise.resolve();
  private readonly descriptor = openLog();
  private waitingBytes = 0;

  get isFull(): boolean {
    return this.waitingBytes >= MAX_WAITING_BYTES;
  }

  /** A line of this process's own, which is dropped if the log is far behind. */
  say(line: string): void {
    if (this.waitingBytes < 2 * MAX_WAITING_BYTES) this.write(Buffer.from(`sublet: ${printable(line)}\n`));
  }

  write(bytes: Uint8Array): void {
    this.waitingBytes += bytes.length;
    this.flushed = this.flushed.then(async () => {
      await writeAll(this.descriptor, bytes);
      this.waitingBytes -= bytes.length;
    });
  }
}

/**
 * A program that inherits a pipe makes it blocking, and Node cannot exit while a write is blocked. So on Linux a pipe
 * is opened again, with flags of its own.
 */
function openLog(): number {
  try {
    const isPipe = process.platform === "linux" && fstatSync(STDERR).isFIFO();
    return isPipe ? openSync(`/proc/self/fd/${STDERR}`, constants.O_WRONLY | constants.O_NONBLOCK) : STDERR;
  } catch {
    return STDERR;
  }
}

async function writeAll(descriptor: number, bytes: Uint8Array): Promise<void> {
  for (let at = 0; at < bytes.length; ) {
    try {
      at += (await writeSome(descriptor, bytes, at, bytes.length - at)).bytesWritten;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") return;
      await sleep(FULL_RETRY_MS);
    }
  }
}
