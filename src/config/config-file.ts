import { readFileSync, statSync } from "node:fs";
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from "yaml";
import { ConfigError } from "./config-error.js";
import { decodeText } from "./text-file.js";

const MAX_FILE_BYTES = 4 * 1024 * 1024;

export interface ConfigFile {
  /** Maps, lists and strings only. */
  readonly values: Record<string, unknown>;
  /** `FILE:LINE` of a key, or of the nearest section around it that the file has. */
  locate(path: readonly PropertyKey[]): string;
}

export function readSmallFile(path: string): Buffer {
  try {
    if (statSync(path).size > MAX_FILE_BYTES) throw new Error("it is larger than 4 MiB");
    return readFileSync(path);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const known: Record<string, string> = {
      ENOENT: "there is no such file",
      EISDIR: "it is a folder",
      EACCES: "permission is denied",
    };
    throw new ConfigError(`cannot read ${path}: ${known[code ?? ""] ?? message}`);
  }
}

/** Reads YAML or JSON. */
export function readConfigFile(path: string): ConfigFile {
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
  if (fault !== undefined) throw new ConfigError(`${at(fault.pos[0])}: ${fault.message}`);
  if (document.contents !== null && !isMap(document.contents))
    throw new ConfigError(`${path} must hold settings, as "key: value" lines`);
  visit(document, {
    Scalar(role, node) {
      if (role === "value" && node.type === "PLAIN" && (node.value === "null" || node.value === "~")) node.value = "";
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
  } catch (error) {
    throw new ConfigError(`${path}: ${(error as Error).message}`);
  }
}
