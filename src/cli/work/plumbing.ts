import { execFile } from "node:child_process";
import { randomUUID } from "node:crypto";
import { closeSync, constants, openSync, rmSync } from "node:fs";
import { type FileHandle, open, unlink } from "node:fs/promises";
import { Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { promisify } from "node:util";

/** A real pipe from a program. The caller closes `writer` once the program has it. */
export interface Pipe {
  readonly writer: number;
  readonly reader: Readable;
}

const READING = constants.O_RDONLY | constants.O_NONBLOCK;

/** Memory first, so that no payload reaches a disk if that can be helped. The name is removed at once. */
async function underScratchName<T>(make: (path: string) => Promise<T>): Promise<T> {
  const name = `sublet-${randomUUID()}`;
  return make(join("/dev/shm", name)).catch(() => make(join(tmpdir(), name)));
}

/**
 * What Node calls a pipe is a socket, which Linux does not let a program open as /dev/stdin or /dev/stderr. So a program's input
 * is a file with no name, as a shell's here-document is, and its outputs are FIFOs.
 */
export class Plumbing {
  /** FIFOs that no program has. Each is kept as an open descriptor, and opened again through /proc. */
  private readonly spares: number[] = [];

  /** Rejects if this system has no way to make them. */
  static async create(): Promise<Plumbing> {
    const plumbing = new Plumbing();
    await (await plumbing.input(null)).close();
    closeSync((await plumbing.pipe()).writer);
    return plumbing;
  }

  input(value: Uint8Array | null): Promise<FileHandle> {
    return underScratchName(async (path) => {
      const file = await open(path, "wx+", 0o600);
      try {
        await unlink(path);
        // A write at a position leaves the program's own at the start.
        for (let at = 0; value !== null && at < value.length; )
          at += (await file.write(value, at, value.length - at, at)).bytesWritten;
        return file;
      } catch (error) {
        await file.close();
        throw error;
      }
    });
  }

  async pipe(): Promise<Pipe> {
    const fifo = this.spares.pop() ?? (await underScratchName(makeFifo));
    const path = `/proc/self/fd/${fifo}`;
    const opened = [fifo];
    try {
      const writer = openSync(path, constants.O_WRONLY);
      opened.push(writer);
      const reader = new Socket({ fd: openSync(path, READING), readable: true, writable: false });
      // One that was cut may still have a writer, or bytes.
      reader.once("close", () => (reader.readableEnded ? this.spares.push(fifo) : closeSync(fifo))).resume();
      return { writer, reader };
    } catch (error) {
      for (const descriptor of opened) closeSync(descriptor);
      throw error;
    }
  }
}

async function makeFifo(path: string): Promise<number> {
  try {
    // The jobs' own PATH may have nothing but their program.
    const env = { PATH: `${process.env.PATH ?? ""}:/usr/bin:/bin`.replace(/^:/, "") };
    await promisify(execFile)("mkfifo", ["-m", "600", path], { env });
    return openSync(path, READING);
  } finally {
    rmSync(path, { force: true });
  }
}
