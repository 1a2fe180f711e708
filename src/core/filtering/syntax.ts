import { parse } from "@bufbuild/cel";

export type Parsed = ReturnType<typeof parse>;
export type Expr = Parsed["expr"];

/** A call that no filter can write for itself, if the name starts with "@". */
export function callOf(name: string, args: Expr[]): Expr {
  const call = parse("f()").expr;
  if (call.exprKind.case === "callExpr") Object.assign(call.exprKind.value, { function: name, args });
  return call;
}

/** Shows `visit` each part of an expression, with the names that are in scope there. */
export function walk(
  expr: Expr | undefined,
  known: readonly string[],
  visit: (expr: Expr, known: readonly string[]) => void,
): void {
  if (expr === undefined) return;
  visit(expr, known);
  const into = (children: readonly (Expr | undefined)[], names = known): void => {
    for (const child of children) walk(child, names, visit);
  };
  const kind = expr.exprKind;
  if (kind.case === "selectExpr") into([kind.value.operand]);
  else if (kind.case === "listExpr") into(kind.value.elements);
  else if (kind.case === "callExpr") into([kind.value.target, ...kind.value.args]);
  else if (kind.case === "structExpr") {
    into(
      kind.value.entries.flatMap(({ keyKind, value }) => [
        keyKind.case === "mapKey" ? keyKind.value : undefined,
        value,
      ]),
    );
  } else if (kind.case === "comprehensionExpr") {
    const loop = kind.value;
    into([loop.iterRange, loop.accuInit]);
    into([loop.loopCondition, loop.loopStep, loop.result], [...known, loop.iterVar, loop.iterVar2, loop.accuVar]);
  }
}
