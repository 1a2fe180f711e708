import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from "yaml";
import { ConfigError } from "./config-error.js";
import { readSmallFile } from "./small-file.js";
import { decodeText } from "./text-file.js";

export interface ConfigFile {
  /** Maps, lists and strings only. */
  readonly values: Record<string, unknown>;
  /** `FILE:LINE` of a key, or of the nearest section around it that the file has. */
  locate(path: readonly PropertyKey[]): string;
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
  // The parser quotes the text at fault, which may be a secret.
  if (fault !== undefined)
    throw new ConfigError(`${at(fault.pos[0])}: ${fault.message.replace(/:? ".*"$|: .*$/s, "")}`);
  if (document.contents !== null && !isMap(document.contents))
    throw new ConfigError(`${path} must hold settings, as "key: value" lines`);
  visit(document, {
    Scalar(role, node) {
      if (role === "value" && node.type === "PLAIN" && (node.value === "null" || node.value === "~")) node.value = "";
      if (role === "key" && node.type === "PLAIN" && /^\/[/*]/.test(String(node.value)))
        refuseComment(node.range?.[0] ?? 0);
      if (role === "key" || typeof node.value !== "string") return;
      node.value = node.value.replace(/\$(\$?)\{([A-Za-z_]\w*)\}/g, (whole, escaped: string, name: string) => {
        const value = escaped === "" ? variables[name] : whole.slice(1);
        // An empty value would count as absent, which for a setting such as tls.clientCa is not safe.
        if (!value) throw new ConfigError(`${at(node.range?.[0] ?? 0)}: the variable ${name} is not set, or is empty`);
        return value;
      });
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
