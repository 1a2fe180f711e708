import { createReadStream, fstatSync, open } from "node:fs";
import { Socket } from "node:net";
import type { Readable } from "node:stream";
import { isatty, ReadStream } from "node:tty";
import { promisify } from "node:util";

/**
 * Opens a path that may be a named pipe or a terminal. A file stream would wait for those in a read that cannot be
 * cancelled, which keeps the process alive and takes input that no one will see.
 */
export async function openStream(path: string): Promise<Readable> {
  const fd = await promisify(open)(path, "r");
  if (isatty(fd)) return new ReadStream(fd);
  return fstatSync(fd).isFIFO() ? new Socket({ fd, readable: true, writable: false }) : createReadStream("", { fd });
}
