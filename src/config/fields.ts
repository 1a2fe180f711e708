import { closest, distance } from "fastest-levenshtein";
import { z } from "zod";
import { ConfigError } from "../core/config-error.js";
import {
  formatDuration,
  formatSize,
  parseDecimal,
  parseDuration,
  parseSize,
  parseWhole,
  quote,
  ranged,
  ValueError,
} from "./units.js";

// Files, variables and flags all give text, so every field is parsed from a string.

/** How a value is written. `pem` is a path or PEM itself, `key` the same for a private key, and `pairs` a map of texts. */
export type Form =
  | "text"
  | "flag"
  | "whole"
  | "decimal"
  | "duration"
  | "size"
  | "address"
  | "url"
  | "path"
  | "pem"
  | "key"
  | "secret"
  | "secretPath"
  | "pairs";

/** What a schema does not show of itself, for those who list the settings. */
export const traits = z.registry<{ form?: Form; choices?: readonly string[]; isList?: true; isSwitch?: true }>();

export function field<T>(parse: (text: string) => T, form: Form = "text"): z.ZodType<T, string> {
  const error = ({ input }: { input?: unknown }): string =>
    input === undefined ? "is required" : "must be a single value, not a list or a section";
  const schema = z.string({ error }).transform(reporting((text: string) => parse(text.trim())));
  traits.add(schema, { form });
  return schema;
}

/** Makes a transform of `parse`, whose ValueError or ConfigError becomes a complaint about the setting. */
export function reporting<Given, T>(parse: (given: Given) => T): (given: Given, context: z.RefinementCtx) => T {
  return (given, context) => {
    try {
      return parse(given);
    } catch (thrown) {
      if (!(thrown instanceof ValueError || thrown instanceof ConfigError)) throw thrown;
      context.addIssue({ code: "custom", message: thrown.message });
      return z.NEVER;
    }
  };
}

export function complain(context: z.RefinementCtx, key: string, message: string): typeof z.NEVER {
  context.addIssue({ code: "custom", path: [key], message });
  return z.NEVER;
}

export function nearest(word: string, choices: readonly string[]): string {
  const lower = choices.map((choice) => choice.toLowerCase());
  return choices[lower.indexOf(closest(word.slice(0, 100).toLowerCase(), lower))] as string;
}

export function isNear(word: string, choice: string): boolean {
  return distance(word, choice) <= 2;
}

/** A map with fixed keys. A key with nothing after it counts as absent. One that `inner` has is pointed there. */
export function section<Shape extends z.ZodRawShape>(
  shape: Shape,
  inner: Readonly<Record<string, z.ZodRawShape>> = {},
): z.ZodType<z.output<z.ZodObject<Shape>>> {
  const keys = Object.keys(shape);
  const advise = (key: string): string => {
    const [place] = Object.entries(inner).find(([, its]) => Object.hasOwn(its, key)) ?? [];
    return place === undefined
      ? `is not a setting. The nearest is "${nearest(key, keys)}"`
      : `belongs under "${place}"`;
  };
  const object = z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? advise(issue.keys[0] ?? "")
        : `must be a section, with keys such as ${keys.slice(0, 3).join(", ")}`,
  });
  return z.preprocess((value) => {
    if (typeof value !== "object" || Array.isArray(value)) return value === "" || value === undefined ? {} : value;
    return Object.fromEntries(
      Object.entries(value ?? {}).filter(([key, item]) => !keys.includes(key) || (item !== "" && item !== null)),
    );
  }, object);
}

/** A list, or one string with commas. */
export function list<T>(item: z.ZodType<T, string>, most: number, separator = /,/): z.ZodType<T[]> {
  const split = (value: unknown): unknown[] => (typeof value === "string" ? itemsOf(value, separator) : [value]);
  const schema = z.preprocess(
    (value) => (Array.isArray(value) ? value.flatMap(split) : typeof value === "string" ? split(value) : value),
    z
      .array(item, { error: ({ input }) => (input === undefined ? "is required" : "must be a list") })
      .min(1, "must not be empty")
      .max(most, `must have at most ${most} items`),
  );
  traits.add(schema, { isList: true });
  return schema;
}

/** The items of a list in one string. No item has `@` or `=`: such text may hold a secret, and stays whole. */
export function itemsOf(text: string, separator: RegExp): string[] {
  return (/[@=]/.test(text) ? [text] : text.split(separator)).filter((item) => item.trim() !== "");
}

/** A list as JSON or YAML would write it, which a variable may hold, as one string with commas. */
export function unbracketed(written: string): string {
  const text = written.trim();
  const isList = /^\[([^[\]]*|\s*".*)\]$/s.test(text) && !/^\[[\da-f.]*:[\da-f.]*:[\da-f:.]*\]$/i.test(text);
  return isList ? text.slice(1, -1).replace(/["']/g, "") : written;
}

export function pick<const T extends string>(text: string, choices: readonly T[]): T {
  const found = choices.find((choice) => choice.toLowerCase() === text.toLowerCase().replaceAll("_", "-"));
  if (found === undefined) throw new ValueError(`${quote(text)} is not one of ${choices.join(", ")}`);
  return found;
}

export function oneOf<const T extends string>(...choices: T[]): z.ZodType<T, string> {
  const schema = field((text) => pick(text, choices));
  traits.add(schema, { choices });
  return schema;
}

export const flag = field((text) => {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  if (/^(false|no|off|0)$/i.test(text)) return false;
  throw new ValueError(`${quote(text)} is not true or false`);
}, "flag");

export function whole(min: number, max: number): z.ZodType<number, string> {
  return field(ranged(parseWhole, min, max, String), "whole");
}

export function decimal(min: number, max: number): z.ZodType<number, string> {
  return field(ranged(parseDecimal, min, max, String), "decimal");
}

export function duration(min: string, max: string): z.ZodType<number, string> {
  return field(ranged(parseDuration, parseDuration(min), parseDuration(max), formatDuration), "duration");
}

export function size(min: string, max: string): z.ZodType<number, string> {
  return field(ranged(parseSize, parseSize(min), parseSize(max), formatSize), "size");
}
