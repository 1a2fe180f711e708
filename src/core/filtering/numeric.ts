import { type CelUint, isCelUint } from "@bufbuild/cel";
import { isBigWhole } from "./big-whole.js";

/** A double, an int, or a uint, which may be a `BigWhole`. */
export type Numeric = number | bigint | CelUint;

export function isNumeric(value: unknown): value is Numeric {
  return typeof value === "number" || typeof value === "bigint" || isCelUint(value);
}

export function isDouble(value: Numeric): boolean {
  return typeof value === "number" || isBigWhole(value);
}

export function roundedOf(value: Numeric): number {
  return Number(typeof value === "object" ? value.value : value);
}

/** Undefined for a fraction, and for a big double that is no `BigWhole`, since that may have been rounded. */
export function wholeOf(value: Numeric): bigint | undefined {
  if (typeof value === "number") return Number.isSafeInteger(value) ? BigInt(value) : undefined;
  return typeof value === "bigint" ? value : value.value;
}
