import { write } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

const MAX_WAITING_BYTES = 1024 * 1024;
const FULL_RETRY_MS = 2;
const writeSome = promisify(write);

/**
 * This process's standard output or error. Node's own streams end the process when a write fails, and can block it
 * while the reader is slow. Either would end the jobs that are running.
 */
export class Output {
  private last: Promise<unknown> = Promise.resolve();
  private waitingBytes = 0;

  constructor(private readonly descriptor: 1 | 2) {}

  get isFull(): boolean {
    return this.waitingBytes >= MAX_WAITING_BYTES;
  }

  /** Resolves when all that was written so far has left or failed. */
  get flushed(): Promise<unknown> {
    return this.last;
  }

  /** In order, and whole. It never rejects: a failure is the result. */
  write(bytes: Uint8Array): Promise<NodeJS.ErrnoException | undefined> {
    this.waitingBytes += bytes.length;
    const written = this.last.then(async () => {
      const failure = await this.writeAll(bytes);
      this.waitingBytes -= bytes.length;
      return failure;
    });
    this.last = written;
    return written;
  }

  private async writeAll(bytes: Uint8Array): Promise<NodeJS.ErrnoException | undefined> {
    for (let at = 0; at < bytes.length; ) {
      try {
        at += (await writeSome(this.descriptor, bytes, at, bytes.length - at)).bytesWritten;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== "EAGAIN") return error as NodeJS.ErrnoException;
        await sleep(FULL_RETRY_MS);
      }
    }
    return undefined;
  }
}
