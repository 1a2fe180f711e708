// The evaluator mixes no kinds of number, and does not know a WholeDouble. So each call that can meet a number is pointed
// at a function of ours, which hands whatever it has no rule for to the evaluator's own.

import {
  type CelFunc,
  CelScalar,
  type CelValue,
  celEnv,
  celFunc,
  celType,
  isCelError,
  isCelList,
  isCelUint,
  parse,
} from "@bufbuild/cel";
import { calculate, negate, type Operator } from "./arithmetic.js";
import { compareBig, equality } from "./comparison.js";
import { isNumeric, roundedOf, wholeOf } from "./numeric.js";
import { callOf, type Expr, type Parsed, walk } from "./syntax.js";
import { exactDouble, FIRST_BIG, isWholeDouble, readDouble, writeWholeDouble } from "./whole-double.js";

const { DOUBLE, DYN, INT } = CelScalar;
const OURS = "@number:";
const EXACT = "@exact";
const AS_INT = "@asInt";
const AS_KEY = "@asKey";
const ROUNDED = "@rounded";
/**
 * These have no use for a double, so a whole one is given to them as an int. `timestamp` and `duration` are left out:
 * a number does not say its unit, and a wrong guess would drop messages silently.
 */
const TAKE_INTS = ["charAt", "indexOf", "lastIndexOf", "split", "substring"];
const DOUBLE_LITERAL = /-?\d*\.?\d+(?:e[+-]?\d+)?/iy;

const standard = celEnv().funcs;

/** The type that a filter sees. */
export function typeName(value: CelValue): string {
  return (isWholeDouble(value) ? DOUBLE : celType(value)).name;
}

function callStandard(name: string, args: CelValue[]): CelValue {
  const result = standard.find(name)?.call(0, undefined, args);
  if (result === undefined)
    throw new Error(`found no matching overload for '${name}' applied to '(${args.map(typeName).join(", ")})'`);
  if (isCelError(result)) throw result;
  return result;
}

/** A rule gives undefined where it does not apply. */
function unary(name: string, rule: (value: CelValue) => CelValue | undefined): CelFunc {
  return celFunc(OURS + name, [DYN], DYN, (value) => rule(value) ?? callStandard(name, [value]));
}

function binary(name: string, rule: (left: CelValue, right: CelValue) => CelValue | undefined): CelFunc {
  return celFunc(OURS + name, [DYN, DYN], DYN, (left, right) => rule(left, right) ?? callStandard(name, [left, right]));
}

function arithmetic(operator: Operator): CelFunc {
  return binary(`_${operator}_`, (left, right) =>
    isNumeric(left) && isNumeric(right) ? calculate(operator, left, right) : undefined,
  );
}

function ordering(operator: string, holds: (order: number) => boolean): CelFunc {
  return binary(`_${operator}_`, (left, right) => {
    const order = compareBig(left, right);
    return order === undefined ? undefined : holds(order);
  });
}

/** From text, the evaluator converts exactly, and checks the range. */
function toWhole(name: "int" | "uint"): CelFunc {
  return unary(name, (value) => (isWholeDouble(value) ? callStandard(name, [String(value.value)]) : undefined));
}

const equals = equality((left, right) => callStandard("_==_", [left, right]) === true);

function contains(wanted: CelValue, list: CelValue): boolean | undefined {
  if (!isCelList(list)) return undefined;
  for (const item of list) if (equals(wanted, item)) return true;
  return false;
}

/** `double` needs none: it rounds a uint, as it should a WholeDouble. */
const REPLACEMENTS: readonly CelFunc[] = [
  ...(["+", "-", "*", "/", "%"] as const).map(arithmetic),
  unary("-_", (value) => (isNumeric(value) ? negate(value) : undefined)),
  ordering("<", (order) => order < 0),
  ordering("<=", (order) => order <= 0),
  ordering(">", (order) => order > 0),
  ordering(">=", (order) => order >= 0),
  binary("_==_", equals),
  binary("_!=_", (left, right) => !equals(left, right)),
  binary("@in", contains),
  toWhole("int"),
  toWhole("uint"),
  unary("string", (value) => (isWholeDouble(value) ? writeWholeDouble(value) : undefined)),
  unary("type", (value) => (isWholeDouble(value) ? DOUBLE : undefined)),
];

/** What an expression needs once `useNumberCalls` has changed it. */
export const NUMBER_CALLS: readonly CelFunc[] = [
  ...REPLACEMENTS,
  celFunc(EXACT, [INT], DYN, (whole) => exactDouble(whole) ?? Number(whole)),
  celFunc(AS_INT, [DYN], DYN, (value) =>
    isCelUint(value) ? value.value : ((typeof value === "number" ? wholeOf(value) : undefined) ?? value),
  ),
  // A map makes an int of any other whole double.
  celFunc(AS_KEY, [DYN], DYN, (value) => (isWholeDouble(value) ? value.value : value)),
  celFunc(ROUNDED, [DYN], DYN, (value) => (isWholeDouble(value) ? roundedOf(value) : value)),
];

/** Changes `parsed` in place. */
export function useNumberCalls(parsed: Parsed, source: string): void {
  walk(parsed.expr, [], (expr) => {
    const kind = expr.exprKind;
    if (kind.case === "constExpr") keepDigits(expr, source, parsed.sourceInfo?.positions[expr.id.toString()] ?? 0);
    else if (kind.case === "callExpr") {
      const call = kind.value;
      const ours = REPLACEMENTS.find(({ name }) => name === OURS + call.function);
      if (ours?.arguments.length === call.args.length && call.target === undefined) call.function = ours.name;
      else if (TAKE_INTS.includes(call.function)) call.args = call.args.map((arg) => callOf(AS_INT, [arg]));
    } else if (kind.case === "structExpr") {
      for (const entry of kind.value.entries) {
        const { keyKind, value } = entry;
        if (keyKind.case === "mapKey") keyKind.value = callOf(AS_KEY, [keyKind.value]);
        // The field of a protobuf message, which would take a WholeDouble for a uint.
        else if (value !== undefined) entry.value = callOf(ROUNDED, [value]);
      }
    }
  });
}

/** The parser has rounded a literal such as 9007199254740993.0, so it is read again. */
function keepDigits(expr: Expr, source: string, at: number): void {
  const constant = expr.exprKind.case === "constExpr" ? expr.exprKind.value.constantKind : undefined;
  if (constant?.case !== "doubleValue" || Math.abs(constant.value) < FIRST_BIG) return;
  DOUBLE_LITERAL.lastIndex = at;
  const exact = readDouble(DOUBLE_LITERAL.exec(source)?.[0] ?? "0");
  if (isWholeDouble(exact)) expr.exprKind = callOf(EXACT, [parse(String(exact.value)).expr]).exprKind;
}
