import { readFileSync, statSync } from "node:fs";
import { ConfigError } from "../core/config-error.js";
import { readFault } from "./read-fault.js";

const MAX_FILE_BYTES = 4 * 1024 * 1024;
const MAX_QUOTED_CHARS = 500;

/** Such text may be a key or hold a password, so no message quotes it. */
function isContents(path: string): boolean {
  if (path.length > MAX_QUOTED_CHARS) return true;
  const isBase64 = (run: string): boolean => /[A-Z].*[A-Z].*[A-Z]/.test(run) && /[a-z]/.test(run) && /\d/.test(run);
  return (
    /\n|----|\{\s*"|(password|secret)\s*[=:]/i.test(path) || (path.match(/[A-Za-z\d+]{20,}/g) ?? []).some(isBase64)
  );
}

export function readSmallFile(path: string): Buffer {
  try {
    if (statSync(path).size > MAX_FILE_BYTES) throw new Error("it is larger than 4 MiB");
    return readFileSync(path);
  } catch (error) {
    if (isContents(path))
      throw new ConfigError(
        "cannot read the file: what was given looks like a file's contents, and not its path. If it is a key or a certificate, give it as PEM text with its BEGIN line, and not in base64",
      );
    throw new ConfigError(readFault(path, error as NodeJS.ErrnoException));
  }
}
