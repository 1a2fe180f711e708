import { fileURLToPath } from "node:url";

export interface Library {
  readonly name: string;
  /** Builds its driver if need be, and says how to run it. */
  program(): Promise<{ command: string; args: string[] }>;
}

const inDrivers = (file: string) => fileURLToPath(new URL(`../drivers/${file}`, import.meta.url));

export const LIBRARIES: readonly Library[] = [
  { name: "typescript", program: async () => ({ command: process.execPath, args: [inDrivers("typescript.mjs")] }) },
];
