import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, type Scalar, visit, type YAMLError } from "yaml";
import { ConfigError } from "./config-error.js";
import { expansionRules } from "./expansion-rules.js";
import { SECRET_ADVICE } from "./secret-field.js";
import { readSmallFile } from "./small-file.js";
import { decodeText } from "./text-file.js";
import { isUnexpandedReference } from "./unexpanded-reference.js";
import { ValueError } from "./units.js";
import { Variables } from "./variables.js";

export interface ConfigFile {
  /** Maps, lists and strings only. */
  readonly values: Record<string, unknown>;
  /** `FILE:LINE` of a key, or of the nearest section around it that the file has. */
  locate(path: readonly PropertyKey[]): string;
}

function describeFault({ code, message, pos: [offset] }: YAMLError, text: string): string {
  const quotes = `put the whole value in quotes, as in "\${NAME}"`;
  if (text.startsWith("${", offset - 1))
    return `inside { } or [ ], YAML takes the braces of a variable for its own: ${quotes}`;
  // The parser quotes the text at fault, which may be a secret.
  const cause = message.replace(/:? ".*"$|: .*$/s, "");
  if (code === "BAD_SCALAR_START") return `${cause}. Put plain text in quotes, and write a variable as "\${NAME}"`;
  return /^[^\n"']*\$\{/.test(text.slice(offset)) ? `${cause}. If it has a variable, ${quotes}` : cause;
}

/** What a value comes to. `nodes` are those around it, from the document down. */
function expandValue(node: Scalar, written: string, nodes: readonly unknown[], variables: Variables): unknown {
  const rules = expansionRules([...nodes, node]);
  const { text, isWrittenOut } = variables.expand(written, rules);
  if (!rules.isSecret || !isWrittenOut) return text;
  // YAML drops a tag that it does not know, which would leave NAME as the secret of `!ENV NAME`.
  if (/^!./.test(node.tag ?? ""))
    throw new ValueError(`a secret that starts with ! is a tag to YAML, and tags are not read. ${SECRET_ADVICE}`);
  // Whoever writes `$${NAME}` has already said that it is plain text.
  const isEscaped = text !== written && isUnexpandedReference(text);
  return isEscaped && !rules.isAsIs ? { asIs: text } : text;
}

/** Reads YAML or JSON. `${NAME}` in a value is replaced after parsing, so a variable can never add settings. */
export function readConfigFile(path: string, variables: Readonly<Record<string, string | undefined>>): ConfigFile {
  const text = decodeText(readSmallFile(path));
  if (text === undefined) throw new ConfigError(`${path} is neither UTF-8 nor UTF-16: save it as UTF-8`);
  const lines = new LineCounter();
  const at = (offset: number): string => `${path}:${lines.linePos(offset).line}`;
  // The failsafe schema leaves scalars as text, so a topic called 007 or "no" stays what it is.
  const document = parseDocument(text, {
    schema: "failsafe",
    merge: true,
    lineCounter: lines,
    prettyErrors: false,
    logLevel: "error",
  });
  const [fault] = document.errors;
  const refuseComment = (offset: number): never => {
    throw new ConfigError(`${at(offset)}: a comment starts with #, in JSON too`);
  };
  const comment = fault === undefined ? -1 : text.search(/(?<=^|[\s,{[])\/[/*]\s/m);
  if (comment >= 0) refuseComment(comment);
  if (fault !== undefined) throw new ConfigError(`${at(fault.pos[0])}: ${describeFault(fault, text)}`);
  if (document.contents !== null && !isMap(document.contents))
    throw new ConfigError(`${path} must hold settings, as "key: value" lines`);
  const expander = new Variables(variables);
  visit(document, {
    Scalar(role, node, nodes) {
      if (role === "value" && node.type === "PLAIN" && (node.value === "null" || node.value === "~")) node.value = "";
      if (role === "key" && node.type === "PLAIN" && /^\/[/*]/.test(String(node.value)))
        refuseComment(node.range?.[0] ?? 0);
      if (role === "key" || typeof node.value !== "string") return;
      try {
        node.value = expandValue(node, node.value, nodes, expander);
      } catch (error) {
        throw error instanceof ValueError ? new ConfigError(`${at(node.range?.[0] ?? 0)}: ${error.message}`) : error;
      }
    },
  });

  const locate = (keys: readonly PropertyKey[]): string => {
    let node: unknown = document.contents;
    let offset: number | undefined;
    for (const key of keys) {
      const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
      const place = pair?.key ?? (isSeq(node) && typeof key === "number" ? node.items[key] : undefined);
      if (!isNode(place)) break;
      offset = place.range?.[0];
      node = pair === undefined ? place : pair.value;
    }
    return offset === undefined ? path : at(offset);
  };
  try {
    return { values: (document.toJS() as Record<string, unknown> | null) ?? {}, locate };
  } catch {
    throw new ConfigError(
      `${path}: an alias (a value that starts with *) has no anchor, or expands too far. Put such a value in quotes`,
    );
  }
}
