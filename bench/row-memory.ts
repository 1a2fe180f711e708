import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import type { Contender } from "./contenders.js";

const WEIGHER = fileURLToPath(new URL("row-weigher.ts", import.meta.url));
const TIMEOUT_MS = 300_000;

/** Each run has a new process. V8 can keep one run's ledger until the next is under way, which would cancel that one's weight. */
export function rowMemory(keys: number): Contender {
  return async () => {
    const flags = [...process.execArgv, "--expose-gc", WEIGHER, String(keys)];
    const { stdout } = await promisify(execFile)(process.execPath, flags, { timeout: TIMEOUT_MS });
    return { bytesEach: Number(stdout) };
  };
}
