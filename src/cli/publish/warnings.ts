import { printable } from "../terminal.js";
import type { Warn } from "./splitter.js";

export function warn(text: string): void {
  console.error(`sublet: warning: ${printable(text)}`);
}

/** Prints each kind of warning for the first line that earns it, and for no later one. */
export function warningOnce(): Warn {
  const said = new Set<string>();
  return (number, problem) => {
    if (!said.has(problem)) warn(`line ${number} ${problem}`);
    said.add(problem);
  };
}
