import { createRequire } from "node:module";
import type * as DotProperties from "dot-properties";

export interface Property {
  readonly key: string;
  readonly value: string;
  readonly line: number;
}

const LIBRDKAFKA_ONLY =
  /^(metadata\.broker\.list|enable\.(ssl|sasl)\..+|ssl\.(ca|certificate)\..+|ssl\.key\.(location|pem)|sasl\.(mechanisms|username|password|oauthbearer\.(method|client\.(id|secret)|extensions|config)))$/;
const JAVA_ONLY = /^(sasl\.(jaas|login|client)\..+|ssl\.truststore\..+|ssl\.keystore\.(type|key|certificate\.chain))$/;

/**
 * The lines of a Kafka client's file. Java reads a backslash as an escape, and librdkafka as itself, so the keys that
 * only one of them has decide which way each value is read.
 */
export function parseProperties(text: string): Property[] {
  const literal = text.split("\n").flatMap((written, index) => {
    const [, key, value = ""] = /^\s*([^\s#!=:][^\s=:]*)\s*[=:]?(.*)$/s.exec(written) ?? [];
    return key === undefined ? [] : { key, value: value.trim(), line: index + 1 };
  });
  const has = (pattern: RegExp): boolean => literal.some(({ key }) => pattern.test(key));
  const librdkafkas = literal.filter(({ key }) => LIBRDKAFKA_ONLY.test(key));
  // PEM is the one value that is continued over lines in either dialect.
  const isPem = ({ value }: Property): boolean => value.startsWith("-----BEGIN") || value === "\\";
  if (librdkafkas.length > 0 && !has(JAVA_ONLY) && !librdkafkas.some(isPem)) return literal;
  const own = new Map(librdkafkas.filter((property) => !isPem(property)).map((property) => [property.line, property]));
  const rest = text
    .split("\n")
    // Java would take a space after a backslash for the value's end, which no one means.
    .map((written, index) => (own.has(index + 1) ? "" : written.replace(/^\s+/, "").replace(/(?<=\\)\s+$/, "")))
    .join("\n");
  return [...parseAsJava(rest), ...own.values()].sort((a, b) => a.line - b.line);
}

function parseAsJava(text: string): Property[] {
  const { parseLines, Pair } = createRequire(import.meta.url)("dot-properties") as typeof DotProperties;
  let [line, counted] = [1, 0];
  return parseLines(text, true).flatMap((node) => {
    if (!(node instanceof Pair)) return [];
    for (const start = node.range?.[0] ?? 0; counted < start; counted++) if (text[counted] === "\n") line++;
    return { key: node.key.trim(), value: node.value.trim(), line };
  });
}
