import { reasonOf } from "./reason.js";

const MAX_DISTINCT_WARNINGS = 50;
const warned = new Set<string>();

export function warn(message: string): void {
  process.emitWarning(message, "SubletWarning");
}

/** For a slip in the program, which would repeat with every call. */
export function warnOnce(message: string): void {
  if (warned.has(message) || warned.size >= MAX_DISTINCT_WARNINGS) return;
  warned.add(message);
  warn(message);
}

/** Calls a listener of the user's. What it throws or rejects with would otherwise end the process. */
export function callListener(event: string, call: () => unknown): void {
  const complain = (error: unknown): void =>
    warn(`a listener for "${event}" failed: ${JSON.stringify(reasonOf(error))}`);
  try {
    const outcome = call();
    if (outcome !== undefined) Promise.resolve(outcome).catch(complain);
  } catch (error) {
    complain(error);
  }
}
