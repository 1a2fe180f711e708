import type { Readable } from "node:stream";
import type { Output } from "./output.js";

/** After a program's end, something that has left its group may still hold the pipe. It gets this much more. */
const LINGER_MS = 2000;
const LINGER_BYTES = 2 * 1024 * 1024;

/** Passes one of a program's outputs on. A slow reader slows the program, as it would under a shell. */
export class Relay {
  /** Resolves when all has been read. */
  readonly ended: Promise<void>;
  /** Resolves when what has been read so far has left, to the first failure. */
  written: Promise<NodeJS.ErrnoException | undefined> = Promise.resolve(undefined);
  private bytesLeft = Infinity;

  constructor(
    private readonly source: Readable,
    output: Output,
  ) {
    this.ended = new Promise((resolve) => source.on("error", () => undefined).once("close", () => resolve()));
    source.on("data", (chunk: Buffer) => {
      const [before, own] = [this.written, output.write(chunk)];
      this.written = before.then((failure) => failure ?? own);
      this.bytesLeft -= chunk.length;
      if (this.bytesLeft < 0) source.destroy();
      if (!output.isFull || this.bytesLeft < Infinity) return;
      source.pause();
      void own.then(() => source.resume());
    });
  }

  programEnded(): void {
    this.bytesLeft = LINGER_BYTES;
    this.source.resume();
    // After a turn of the loop, in case this process is what was slow.
    const timer = setTimeout(() => setImmediate(() => this.source.destroy()), LINGER_MS);
    void this.ended.then(() => clearTimeout(timer));
  }
}
