import { type CelUint, isCelUint } from "@bufbuild/cel";
import { isMarkedRounded, isWholeDouble } from "./whole-double.js";

/** A double, an int, or a uint, which may be a `WholeDouble`. */
export type Numeric = number | bigint | CelUint;

export function isNumeric(value: unknown): value is Numeric {
  return typeof value === "number" || typeof value === "bigint" || isCelUint(value);
}

export function isDouble(value: Numeric): boolean {
  return typeof value === "number" || isWholeDouble(value);
}

export function roundedOf(value: Numeric): number {
  return Number(typeof value === "object" ? value.value : value);
}

/** Undefined for a fraction, and for a double that may have been rounded, as any big plain one may. */
export function wholeOf(value: Numeric): bigint | undefined {
  if (typeof value === "number") return Number.isSafeInteger(value) ? BigInt(value) : undefined;
  if (typeof value === "bigint") return value;
  return isMarkedRounded(value) ? undefined : value.value;
}
