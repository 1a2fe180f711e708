import { readFileSync, statSync } from "node:fs";
import { ConfigError } from "../core/config-error.js";

const MAX_FILE_BYTES = 4 * 1024 * 1024;

export function readSmallFile(path: string): Buffer {
  try {
    if (statSync(path).size > MAX_FILE_BYTES) throw new Error("it is larger than 4 MiB");
    return readFileSync(path);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const known: Record<string, string> = {
      ENOENT: "there is no such file",
      EISDIR: "it is a folder",
      EACCES: "permission is denied",
    };
    throw new ConfigError(`cannot read ${path}: ${known[code ?? ""] ?? message}`);
  }
}
