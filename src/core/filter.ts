import { type CelInput, CelScalar, celEnv, celFunc, isCelError, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import { parseJsonValue } from "./filtering/json-value.js";
import { NUMBER_CALLS, typeName, useNumberCalls } from "./filtering/number-calls.js";
import { callOf, type Expr, type Parsed, walk } from "./filtering/syntax.js";
import type { Message } from "./message.js";
import type { Filter } from "./policy.js";

export const MAX_FILTER_CHARS = 4096;

const VARIABLES = ["key", "headers", "value", "topic"];
const TYPE_NAMES = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
/** These can make a result many times the size of their input. */
const LEFT_OUT = ["replace", "format", "join"];
const MAX_LOOPS = 8;
/** For one message. A turn of a loop is one step, and more if it looks at the whole value again. */
const MAX_STEPS = 100_000;
const VALUE_BYTES_PER_STEP = 256;
const STEP = "@step";

// The evaluator has no meter, so each loop's condition is made to call this one.
const meter = { stepsLeft: 0, valueSteps: 0 };
const step = celFunc(STEP, [CelScalar.BOOL, CelScalar.BOOL], CelScalar.BOOL, (goesOn, readsValue) => {
  meter.stepsLeft -= readsValue ? meter.valueSteps : 1;
  return goesOn && meter.stepsLeft >= 0;
});
const env = celEnv({ funcs: [...strings.filter(({ name }) => !LEFT_OUT.includes(name)), ...NUMBER_CALLS, step] });

/** A fault in a filter expression, with the place shown under the line that has it. */
export class FilterError extends Error {
  constructor(cause: string, source: string, at: number) {
    const before = source.slice(0, at).split("\n");
    const column = (before.at(-1) as string).length;
    const line = source.split("\n")[before.length - 1];
    super(`${cause}, at character ${at + 1}:\n    ${line}\n    ${" ".repeat(column)}^`);
  }
}

/** Compiles a CEL expression over `key`, `headers`, `value` and `topic`, or throws a FilterError. */
export function compileFilter(source: string): Filter {
  try {
    return compile(source);
  } catch (error) {
    // The parser and the planner both recurse. A fixed depth would refuse some filters that fit in the stack.
    if (!isStackOverflow(error)) throw error;
    throw new FilterError("it is nested too deeply (each operator in a chain is one level)", source, 0);
  }
}

function isStackOverflow(error: unknown): boolean {
  return error instanceof RangeError && error.message.includes("call stack");
}

function compile(source: string): Filter {
  const parsed = parseOrExplain(source);
  let loops = 0;
  walk(parsed.expr, [...VARIABLES, ...TYPE_NAMES], (expr, known) => {
    const cause =
      faultIn(expr, known) ??
      (expr.exprKind.case === "comprehensionExpr" && ++loops > MAX_LOOPS
        ? `there can be at most ${MAX_LOOPS} loops`
        : undefined);
    if (cause !== undefined)
      throw new FilterError(cause, source, parsed.sourceInfo?.positions[expr.id.toString()] ?? 0);
  });
  useNumberCalls(parsed, source);
  walk(parsed.expr, [], addMeter);
  const evaluate = plan(env, parsed);
  return (message, topic) => {
    meter.stepsLeft = MAX_STEPS;
    meter.valueSteps = 1 + message.bytes / VALUE_BYTES_PER_STEP;
    const result = evaluate(new Variables(message, topic) as unknown as Record<string, CelInput>);
    if (meter.stepsLeft < 0) return { error: `it takes more than ${MAX_STEPS} steps` };
    if (typeof result === "boolean") return result;
    return {
      error: isCelError(result) ? result.message.slice(0, 512) : `it gave a ${typeName(result)}, not a bool`,
    };
  };
}

function parseOrExplain(source: string): Parsed {
  try {
    return parse(source);
  } catch (error) {
    if (isStackOverflow(error)) throw error;
    const { rawMessage, location } = error as { rawMessage?: string; location?: { start: { offset: number } } };
    throw new FilterError(rawMessage ?? String(error), source, location?.start.offset ?? 0);
  }
}

/** Left to evaluation, a misspelt name would dead-letter every message. */
function faultIn({ exprKind: kind }: Expr, known: readonly string[]): string | undefined {
  if (kind.case === "identExpr" && !known.includes(kind.value.name))
    return `unknown name "${kind.value.name}" (there are ${VARIABLES.join(", ")})`;
  const name = kind.case === "callExpr" ? kind.value.function : "";
  return /^[a-zA-Z]/.test(name) && env.funcs.find(name) === undefined ? `unknown function "${name}"` : undefined;
}

function addMeter({ exprKind: kind }: Expr): void {
  if (kind.case !== "comprehensionExpr") return;
  let readsValue = false;
  walk(kind.value.loopStep, [], ({ exprKind }) => {
    readsValue ||= exprKind.case === "identExpr" && exprKind.value.name === "value";
  });
  kind.value.loopCondition = callOf(STEP, [kind.value.loopCondition as Expr, parse(String(readsValue)).expr]);
}

const lenient = new TextDecoder("utf-8", { ignoreBOM: true });

/** Each is worked out only if the expression asks, so a filter on headers never parses a value. */
class Variables {
  private parsed: unknown;

  constructor(
    private readonly message: Message,
    readonly topic: string,
  ) {}

  get key(): string | null {
    const { key } = this.message;
    return key && lenient.decode(key);
  }

  get headers(): Map<string, string | null> {
    return new Map(this.message.headers.map(({ key, value }) => [key, value && lenient.decode(value)]));
  }

  get value(): unknown {
    if (this.parsed === undefined) this.parsed = parseJsonValue(this.message.value);
    return this.parsed;
  }
}
