import { celUint } from "@bufbuild/cel";
import { isDouble, type Numeric, roundedOf, wholeOf } from "./numeric.js";
import { exactDouble, FIRST_BIG, isMarkedRounded, roundedDouble } from "./whole-double.js";

export type Operator = "+" | "-" | "*" | "/" | "%";

const ON_DOUBLES: Record<Operator, (left: number, right: number) => number> = {
  "+": (left, right) => left + right,
  "-": (left, right) => left - right,
  "*": (left, right) => left * right,
  "/": (left, right) => left / right,
  "%": (left, right) => left % right,
};

const ON_WHOLES: Record<Operator, (left: bigint, right: bigint) => bigint> = {
  "+": (left, right) => left + right,
  "-": (left, right) => left - right,
  "*": (left, right) => left * right,
  "/": (left, right) => left / right,
  "%": (left, right) => left % right,
};

/** If either side is a double, so is the result. Throws if there is no result. */
export function calculate(operator: Operator, left: Numeric, right: Numeric): Numeric {
  return isDouble(left) || isDouble(right) ? asDoubles(operator, left, right) : asIntegers(operator, left, right);
}

/** Undefined for an int or a plain double, which the evaluator can negate by itself. */
export function negate(value: Numeric): Numeric | undefined {
  return typeof value === "object" ? calculate("-", 0n, value) : undefined;
}

/** Exact if both sides and the result are whole. Otherwise it rounds, and so never overflows. */
function asDoubles(operator: Operator, left: Numeric, right: Numeric): Numeric {
  const roundedLeft = roundedOf(left);
  const roundedRight = roundedOf(right);
  if (operator === "%" && roundedRight === 0) throw new Error("modulus by zero");
  const rounded = ON_DOUBLES[operator](roundedLeft, roundedRight);
  const isSmall = Math.max(Math.abs(roundedLeft), Math.abs(roundedRight), Math.abs(rounded)) < FIRST_BIG;
  if (isSmall && !isMarkedRounded(left) && !isMarkedRounded(right)) return rounded;
  const exact = exactResult(operator, wholeOf(left), wholeOf(right));
  // A bigint has no -0, and the sign shows if something is then divided by it.
  if (exact !== undefined) return exact === 0n && rounded === 0 ? rounded : (exactDouble(exact) ?? rounded);
  // Rounding changes a sum a little, but a remainder altogether.
  if (operator === "%" && Math.abs(roundedLeft) >= FIRST_BIG)
    throw new Error("the number is too large for an exact remainder");
  return roundedDouble(rounded);
}

function exactResult(operator: Operator, left: bigint | undefined, right: bigint | undefined): bigint | undefined {
  if (left === undefined || right === undefined) return undefined;
  return operator === "/" && (right === 0n || left % right !== 0n) ? undefined : ON_WHOLES[operator](left, right);
}

/** Two ints give an int, and two uints a uint. One of each gives an int if that can hold the result. */
function asIntegers(operator: Operator, left: Numeric, right: Numeric): Numeric {
  const hasInt = typeof left === "bigint" || typeof right === "bigint";
  const hasUint = typeof left === "object" || typeof right === "object";
  const type = hasInt ? "int" : "uint";
  const wholeRight = wholeOf(right) as bigint;
  if (wholeRight === 0n && (operator === "/" || operator === "%"))
    throw new Error(`${type} ${operator === "/" ? "divide" : "modulus"} by zero`);
  const result = ON_WHOLES[operator](wholeOf(left) as bigint, wholeRight);
  if (hasInt && BigInt.asIntN(64, result) === result) return result;
  if (hasUint && BigInt.asUintN(64, result) === result) return celUint(result);
  // A remainder is no larger than its sides, which as literals can pass 64 bits.
  if (operator === "%") return hasInt ? result : celUint(result);
  throw new Error(`${type} overflow during _${operator}_`);
}
