import { type CelUint, celUint } from "@bufbuild/cel";

/** From here on, a double cannot tell a whole number from the next. */
export const FIRST_BIG = 2 ** 53;
/** Well past 64 bits, so that their bounds are no special case. It keeps each operation cheap. */
const MAX_DIGITS = 40;
const FIRST_TOO_BIG = 10n ** BigInt(MAX_DIGITS);
const NUMBER = /^(-?)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
const MARK = Symbol("whole double");

/**
 * A whole double of which a JavaScript number would say the wrong thing. An "exact" one is big, and keeps up to
 * `MAX_DIGITS` digits. A "rounded" one is small, and may be whole only because it was rounded, as half a big odd id is.
 *
 * The evaluator takes no new kind of value, so this travels as a marked uint, which lists, maps and indexes already
 * handle exactly. Every function that takes a uint must look for the mark first: see `number-calls.ts`.
 */
export type WholeDouble = CelUint & { readonly [MARK]: "exact" | "rounded" };

export function isWholeDouble(value: unknown): value is WholeDouble {
  return typeof value === "object" && value !== null && MARK in value;
}

/** The double for a whole number. Undefined if it has too many digits to keep. */
export function exactDouble(whole: bigint): number | WholeDouble | undefined {
  if (whole >= FIRST_TOO_BIG || whole <= -FIRST_TOO_BIG) return undefined;
  const rounded = Number(whole);
  return Math.abs(rounded) < FIRST_BIG ? rounded : Object.assign(celUint(whole), { [MARK]: "exact" } as const);
}

/** The double for a result that may have been rounded. Zero is left plain, to keep its sign. */
export function roundedDouble(rounded: number): number | WholeDouble {
  if (!Number.isSafeInteger(rounded) || rounded === 0) return rounded;
  return Object.assign(celUint(BigInt(rounded)), { [MARK]: "rounded" } as const);
}

export function isMarkedRounded(value: unknown): boolean {
  return isWholeDouble(value) && value[MARK] === "rounded";
}

/** Reads a number as JSON or CEL writes it. A big whole one is exact in any spelling, such as `1e18` or with `.0`. */
export function readDouble(text: string): number | WholeDouble {
  const rounded = Number(text);
  if (Math.abs(rounded) < FIRST_BIG) return rounded;
  const [, sign = "", before = "", after = "", exponent = "0"] = NUMBER.exec(text) ?? [];
  const digits = (before + after).replace(/^0+/, "");
  const wholeDigits = digits.length - after.length + Number(exponent);
  if (digits === "" || wholeDigits > MAX_DIGITS || /[1-9]/.test(digits.slice(wholeDigits))) return rounded;
  return exactDouble(BigInt(sign + digits.slice(0, wholeDigits).padEnd(wholeDigits, "0"))) ?? rounded;
}

/** As any other double is written, such as `1e+21`, unless that would change a digit. */
export function writeWholeDouble({ value }: WholeDouble): string {
  const usual = String(Number(value));
  const readBack = readDouble(usual);
  return isWholeDouble(readBack) && readBack.value === value ? usual : String(value);
}
