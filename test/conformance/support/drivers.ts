import { fileURLToPath } from "node:url";
import { goProgram, type Program, pythonProgram } from "../../support/toolchains.js";

export interface Library {
  readonly name: string;
  /** Builds its driver if need be, and says how to run it. */
  program(): Promise<Program>;
}

const inDrivers = (file: string) => fileURLToPath(new URL(`../drivers/${file}`, import.meta.url));

export const LIBRARIES: readonly Library[] = [
  { name: "typescript", program: async () => ({ command: process.execPath, args: [inDrivers("typescript.mjs")] }) },
  { name: "python-threads", program: () => pythonProgram(inDrivers("python/driver.py"), "threads") },
  { name: "python-asyncio", program: () => pythonProgram(inDrivers("python/driver.py"), "asyncio") },
  { name: "go", program: () => goProgram(inDrivers("go"), "-race") },
];
