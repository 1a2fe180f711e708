import { type CelInput, celEnv, celError, celType, isCelError, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import type { Message } from "./message.js";
import type { Filter } from "./policy.js";

export const MAX_FILTER_CHARS = 4096;

const VARIABLES = ["key", "headers", "value", "topic"];
const TYPE_NAMES = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
const env = celEnv({ funcs: strings });

type Parsed = ReturnType<typeof parse>;
type Expr = Parsed["expr"];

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
  const parsed = parseOrExplain(source);
  checkNames(parsed.expr, [...VARIABLES, ...TYPE_NAMES], (cause, { id }) => {
    throw new FilterError(cause, source, parsed.sourceInfo?.positions[id.toString()] ?? 0);
  });
  const evaluate = plan(env, parsed);
  return (message, topic) => {
    const result = evaluate(new Variables(message, topic) as unknown as Record<string, CelInput>);
    if (typeof result === "boolean") return result;
    return {
      error: isCelError(result) ? result.message.slice(0, 512) : `it gave a ${celType(result).name}, not a bool`,
    };
  };
}

function parseOrExplain(source: string): Parsed {
  try {
    return parse(source);
  } catch (error) {
    const { rawMessage, location } = error as { rawMessage?: string; location?: { start: { offset: number } } };
    throw new FilterError(rawMessage ?? String(error), source, location?.start.offset ?? 0);
  }
}

/** Left to evaluation, a misspelt name would dead-letter every message. */
function checkNames(expr: Expr | undefined, known: readonly string[], fail: (cause: string, at: Expr) => never): void {
  if (expr === undefined) return;
  const visit = (children: readonly (Expr | undefined)[], names = known): void => {
    for (const child of children) checkNames(child, names, fail);
  };
  const kind = expr.exprKind;
  if (kind.case === "identExpr" && !known.includes(kind.value.name)) {
    fail(`unknown name "${kind.value.name}" (there are ${VARIABLES.join(", ")})`, expr);
  } else if (kind.case === "selectExpr") visit([kind.value.operand]);
  else if (kind.case === "listExpr") visit(kind.value.elements);
  else if (kind.case === "callExpr") {
    const { function: name, target, args } = kind.value;
    if (/^[a-zA-Z]/.test(name) && env.funcs.find(name) === undefined) fail(`unknown function "${name}"`, expr);
    visit([target, ...args]);
  } else if (kind.case === "structExpr") {
    visit(
      kind.value.entries.flatMap(({ keyKind, value }) => [
        keyKind.case === "mapKey" ? keyKind.value : undefined,
        value,
      ]),
    );
  } else if (kind.case === "comprehensionExpr") {
    const loop = kind.value;
    visit([loop.iterRange, loop.accuInit]);
    visit([loop.loopCondition, loop.loopStep, loop.result], [...known, loop.iterVar, loop.iterVar2, loop.accuVar]);
  }
}

const lenient = new TextDecoder("utf-8", { ignoreBOM: true });
const strict = new TextDecoder("utf-8", { fatal: true });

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
    if (this.parsed === undefined) this.parsed = parseJson(this.message.value);
    return this.parsed;
  }
}

function parseJson(bytes: Uint8Array | null): unknown {
  if (bytes === null) return null;
  try {
    // Objects become maps, because the evaluator misreads one that has a field named "constructor".
    return JSON.parse(strict.decode(bytes), (_key, value: unknown) =>
      typeof value === "object" && value !== null && !Array.isArray(value) ? new Map(Object.entries(value)) : value,
    );
  } catch {
    // The parser's own message would quote the payload.
    return celError("the value is not JSON in UTF-8");
  }
}
