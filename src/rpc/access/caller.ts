import { Code, ConnectError } from "@connectrpc/connect";
import { GRANT } from "../../config/access-schema.js";
import { quote } from "../../config/units.js";

export type Action = "work" | "view" | "admin" | "publish";

/** Whether a name fits a pattern in which `*` is any run of characters. It never backtracks. */
function fits(parts: readonly string[], name: string): boolean {
  const [first = "", ...middle] = parts;
  const last = middle.pop();
  if (last === undefined) return name === first;
  if (!name.startsWith(first)) return false;
  let at = first.length;
  for (const part of middle) {
    const found = name.indexOf(part, at);
    if (found < 0) return false;
    at = found + part.length;
  }
  return name.length - at >= last.length && name.endsWith(last);
}

/** Who is calling, and what they may do. Whatever no grant allows is denied. */
export class Caller {
  private readonly grants: { readonly action: string; readonly parts: readonly string[] }[];

  /** Words that are no grants are passed over, since a token's scope may hold others. */
  constructor(
    readonly name: string,
    grants: readonly string[],
    readonly options: { readonly isPeer?: boolean; readonly expiresAtMs?: number } = {},
  ) {
    this.grants = grants.flatMap((grant) => {
      const [, action, pattern] = GRANT.exec(grant) ?? [];
      return action === undefined || pattern === undefined ? [] : [{ action, parts: pattern.split("*") }];
    });
  }

  /** `admin` on a queue includes `work` and `view`. The name "*" is allowed only by a grant on everything. */
  may(action: Action, name: string): boolean {
    return this.grants.some((grant) => includes(grant.action, action) && fits(grant.parts, name));
  }

  /** `hint` gives text for the end of a denial. */
  need(action: Action, name: string, hint?: () => string): void {
    if (!this.may(action, name)) throw this.denial(`${action}:${name}`, hint?.());
  }

  /** For calls that name no queue themselves. */
  needSome(action: Action): void {
    if (!this.grants.some((grant) => includes(grant.action, action))) throw this.denial(`${action}:…`);
  }

  private denial(grant: string, hint = ""): ConnectError {
    return new ConnectError(`${quote(this.name)} lacks the grant ${quote(grant)}${hint}`, Code.PermissionDenied);
  }
}

function includes(granted: string, action: Action): boolean {
  return granted === action || (granted === "admin" && action !== "publish");
}

/** Everyone, when there is no `auth`. */
export const ANONYMOUS = new Caller("anonymous", ["admin:*", "publish:*"], { isPeer: true });
export const NOBODY = new Caller("nobody", []);
