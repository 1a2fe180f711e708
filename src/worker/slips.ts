import { warnOnce } from "./warnings.js";

// Names what plain JavaScript got wrong. No text here quotes a value, since errors end up in logs.

const MAX_NAME_CHARS = 40;

/** The names that something takes, and what other libraries call them, in lower case. */
export interface Names {
  readonly known: readonly string[];
  readonly others?: ReadonlyMap<string, string>;
}

/** The name that was meant, but for its case, its unit, one letter, or the order of its letters. */
export function meantBy(name: string, { known, others }: Names): string | undefined {
  if (name.length > MAX_NAME_CHARS) return undefined;
  const plain = name.toLowerCase().replace(/[_-]/g, "");
  const sorted = (word: string): string => [...word].sort().join("");
  const isNear = (word: string): boolean =>
    word === `${plain}ms` ||
    differsByOneLetter(plain, word) ||
    (plain.length === word.length && sorted(plain) === sorted(word));
  const other = others?.get(plain);
  return known.find((each) => each === other) ?? known.find((each) => isNear(each.toLowerCase()));
}

/** Warns of each option that `caller` does not have. */
export function warnOfStrays(caller: string, options: object, names: Names): void {
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || names.known.includes(name)) continue;
    const meant = meantBy(name, names);
    const advice = meant === undefined ? `The options are ${names.known.join(", ")}` : `Did you mean "${meant}"?`;
    warnOnce(`${caller}: ${quote(name)} is not an option, and is ignored. ${advice}`);
  }
}

function differsByOneLetter(a: string, b: string): boolean {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return a.slice(at + (a.length >= b.length ? 1 : 0)) === b.slice(at + (b.length >= a.length ? 1 : 0));
}

export function tagOf(given: unknown): string {
  return Object.prototype.toString.call(given).slice("[object ".length, -1);
}

export function kindOf(given: unknown): string {
  if (given === undefined || given === null) return String(given);
  if (given === "") return "an empty string";
  const tag = Buffer.isBuffer(given) ? "Buffer" : tagOf(given);
  const kind = typeof given !== "object" || tag === "Object" || tag === "Array" ? tag.toLowerCase() : tag;
  return `${/^[aeio]/i.test(kind) ? "an" : "a"} ${kind}`;
}

/** A number as it is, and anything else by its kind. */
export function numberOrKindOf(given: unknown): string {
  return typeof given === "number" ? String(given) : kindOf(given);
}

export function quote(name: string): string {
  return JSON.stringify(name.slice(0, MAX_NAME_CHARS));
}
