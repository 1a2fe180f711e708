import { quote, ValueError } from "./units.js";

// The `${…}` forms of Docker Compose. Unlike there, `$NAME` and `$$` are plain text, since passwords, regular
// expressions and filters are full of them. No message quotes a variable's value or a default.

const MAX_DEPTH = 10;
const MAX_ADDED_CHARS = 4 * 1024 * 1024;
const PLAIN_ADVICE = "For a plain ${, write $${";

/** How the setting that a value is for wants it expanded. */
export interface ExpansionRules {
  /** In a secret, what seems to be a reference may be a piece of a password, and then is not quoted. */
  readonly isSecret: boolean;
  /** A secret in `{ asIs: … }`, which may look like a reference. */
  readonly isAsIs: boolean;
  /** A filter or a regular expression, in which a `${` with no name after it is plain text. */
  readonly isCode: boolean;
  /** What must not come to nothing: the value as a whole, or each reference in it. */
  readonly neverEmpty: "value" | "reference" | undefined;
}

type Part = string | Reference;

interface Reference {
  readonly name: string;
  /** Such as `:-`, or empty for `${NAME}`. */
  readonly operator: string;
  /** What follows the operator, parsed and as it was written. */
  readonly operand: readonly Part[];
  readonly operandText: string;
}

/** Whether a `${` that fits no form, and ends at `at`, is text all the same. */
function isPlainOpening(text: string, at: number, { isCode, isSecret }: ExpansionRules): boolean {
  const rest = text.slice(at);
  if (isCode) return !/^\s*[A-Za-z_]/.test(rest);
  // Inside a generated password, with no brace or usual name after it.
  return isSecret && at > 2 && !/\}|^[A-Z][A-Z\d_]{2,}$/.test(rest);
}

/** Parses from `start` to the end of the text or, inside a reference, to the brace that closes it. */
function parse(text: string, start: number, depth: number, rules: ExpansionRules): { parts: Part[]; end: number } {
  const parts: Part[] = [];
  const marks = /\$\$\{|\$\{(?:([A-Za-z_]\w*)(\}|:?[-?+]))?|[{}]/g;
  let plain = "";
  let openBraces = 0;
  let at = start;
  for (;;) {
    marks.lastIndex = at;
    const match = marks.exec(text);
    if (match === null && depth > 0)
      throw new ValueError(`a \${ has no closing }. If the value has a # in it, put it in quotes. ${PLAIN_ADVICE}`);
    plain += text.slice(at, match?.index);
    at = match === null ? text.length : marks.lastIndex;
    if (match === null || (match[0] === "}" && depth > 0 && openBraces === 0))
      return { parts: plain === "" ? parts : [...parts, plain], end: at };
    const [mark, name, operator = ""] = match;
    if (name === undefined) {
      if (mark === "${" && !isPlainOpening(text, at, rules))
        throw new ValueError(
          `a \${ does not start a variable. Write \${NAME}, \${NAME:-default} or \${NAME:?message}. ${PLAIN_ADVICE}`,
        );
      plain += mark === "$${" ? "${" : mark;
      openBraces += mark === "}" ? -1 : 1;
      continue;
    }
    if (depth >= MAX_DEPTH) throw new ValueError(`variables are nested more than ${MAX_DEPTH} deep`);
    if (plain !== "") parts.push(plain);
    plain = "";
    if (operator === "}") {
      parts.push({ name, operator: "", operand: [], operandText: "" });
      continue;
    }
    const { parts: operand, end } = parse(text, at, depth + 1, rules);
    const operandText = text.slice(at, end - 1);
    // Compose would expand this, so it is hardly meant as text.
    if (!rules.isAsIs && !operator.endsWith("?") && /^\$[A-Za-z_]\w*$/.test(operandText))
      throw new ValueError(
        `a variable inside \${…} needs braces too, as in \${NAME:-\${OTHER}}. If it is plain text, ${
          rules.isSecret ? 'write { asIs: "…" } around the value' : "give it in the variable"
        }`,
      );
    parts.push({ name, operator, operand, operandText });
    at = end;
  }
}

/** Expands the values of one file, and bounds what variables add to all of them. Throws a ValueError. */
export class Variables {
  /** The names that the texts refer to, even in a default that was not needed. */
  readonly used = new Set<string>();
  private addedChars = 0;

  constructor(private readonly values: Readonly<Record<string, string | undefined>>) {}

  /** `isWrittenOut` says that no variable had a part in the result. */
  expand(text: string, rules: ExpansionRules): { text: string; isWrittenOut: boolean } {
    if (!text.includes("${")) return { text, isWrittenOut: true };
    for (const [name] of text.matchAll(/(?<=(?<!\$)\$\{)\w+/g)) this.used.add(name);
    const { parts } = parse(text, 0, 0, rules);
    // A secret that is one reference and nothing else is plainly meant as one.
    const expanded = this.join(parts, { ...rules, isSecret: rules.isSecret && parts.length > 1 });
    if (rules.neverEmpty !== undefined && expanded.trim() === "")
      throw new ValueError(
        "the value comes to nothing, which could switch off a security setting. Set the variable, or remove the setting",
      );
    return { text: expanded, isWrittenOut: parts.every((part) => typeof part === "string") };
  }

  private join(parts: readonly Part[], rules: ExpansionRules): string {
    const texts = parts.map((part) => {
      if (typeof part === "string") return part;
      const text = this.resolve(part, rules);
      if (rules.neverEmpty === "reference" && text === "")
        throw new ValueError(`the variable ${part.name} comes to nothing, which could widen a grant`);
      return text;
    });
    return texts.join("");
  }

  private resolve({ name, operator, operand, operandText }: Reference, rules: ExpansionRules): string {
    const value = Object.hasOwn(this.values, name) ? this.values[name] : undefined;
    const isEmptyUnset = operator === "" || operator.startsWith(":");
    const isSet = value !== undefined && !(isEmptyUnset && value === "");
    const state = isEmptyUnset ? "is not set, or is empty" : "is not set";
    // It may be a piece of a password, which must not be quoted, or shortened without a word.
    if (!isSet && rules.isSecret && !/^[A-Z][A-Z\d_]{2,}$/.test(name))
      throw new ValueError(`a variable in this secret ${state}. ${PLAIN_ADVICE}`);
    if (operator.endsWith("+")) return isSet ? this.join(operand, rules) : "";
    if (isSet) {
      this.addedChars += value.length;
      if (this.addedChars > MAX_ADDED_CHARS) throw new ValueError("variables add more than 4 MiB to the file");
      return value;
    }
    if (operator.endsWith("-")) return this.join(operand, rules);
    // The message is shown as it was written, since a variable in it could hold a secret.
    const message = operandText === "" ? "" : `: ${quote(operandText).slice(1, -1)}`;
    throw new ValueError(`the variable ${name} ${state}${message}`);
  }
}
