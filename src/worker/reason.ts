import { inspect, types } from "node:util";

// JavaScript can throw any value, and reading one can throw again. So nothing here trusts what it is given.

/** What the server keeps of a nack's error. */
const MAX_REASON_CHARS = 1024;
const MAX_DEPTH = 5;
/** Of an AggregateError. */
const MAX_PARTS = 5;
const BRIEFLY = { depth: 1, breakLength: Infinity, maxArrayLength: 10, maxStringLength: 200, customInspect: false };
const UNREADABLE = "a value that cannot be read";

/** Whatever was thrown, as one text with its causes. It never throws, and is never empty. */
export function reasonOf(thrown: unknown): string {
  return describe(thrown, new Set(), 0).slice(0, MAX_REASON_CHARS) || "an error with no message";
}

function describe(thrown: unknown, seen: Set<unknown>, depth: number): string {
  if (typeof thrown === "string") return thrown.slice(0, MAX_REASON_CHARS);
  if (typeof thrown !== "object" || thrown === null) return show(thrown);
  if (seen.has(thrown) || depth > MAX_DEPTH) return "";
  seen.add(thrown);
  const own = wordsOf(thrown);
  const errors = read(() => {
    const list = field(thrown, "errors");
    return Array.isArray(list) ? { first: list.slice(0, MAX_PARTS), count: list.length } : undefined;
  });
  const cause = field(thrown, "cause");
  const inner = [...(errors?.first ?? []), ...(cause === undefined || cause === null ? [] : [cause])]
    .map((each) => describe(each, seen, depth + 1))
    // Many errors repeat their cause's message in their own.
    .filter((text) => !own.includes(text));
  const more = errors !== undefined && errors.count > MAX_PARTS ? [`and ${errors.count - MAX_PARTS} more`] : [];
  const causes = [...new Set(inner), ...more].join("; ");
  // A long message must leave room for them.
  return causes === ""
    ? own
    : `${own.slice(0, Math.max(MAX_REASON_CHARS / 2, MAX_REASON_CHARS - causes.length - 2))}: ${causes}`;
}

/** Without its causes. */
function wordsOf(thrown: object): string {
  const message = field(thrown, "message");
  if (typeof message === "string" && message !== "") return message.slice(0, MAX_REASON_CHARS);
  const isError = read(() => types.isNativeError(thrown) || thrown instanceof Error);
  if (!isError) {
    const text = read(() => (Array.isArray(thrown) ? undefined : String(thrown)));
    return text === undefined || text.startsWith("[object ") ? show(thrown) : text.slice(0, MAX_REASON_CHARS);
  }
  const [name, code] = [field(thrown, "name"), field(thrown, "code")];
  const label = [typeof name === "string" && name !== "" ? name : "Error"];
  if (typeof code === "string" || typeof code === "number") label.push(String(code));
  return message === undefined || message === null || message === ""
    ? label.join(" ")
    : `${label.join(" ")}: ${show(message)}`;
}

function show(value: unknown): string {
  return read(() => inspect(value, BRIEFLY).slice(0, MAX_REASON_CHARS)) ?? UNREADABLE;
}

function field(object: object, name: string): unknown {
  return read(() => (object as Record<string, unknown>)[name]);
}

function read<T>(get: () => T): T | undefined {
  try {
    return get();
  } catch {
    return undefined;
  }
}
