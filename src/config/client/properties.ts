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
const PEM_BLOCK = String.raw`-----BEGIN [A-Z\d ]{1,40}-----(?:(?!-----)[\w\s+/=\\:,-])*-----END [A-Z\d ]{1,40}-----`;
const PEM = new RegExp(String.raw`(?:\\[ \t]*\n[ \t]*)?${PEM_BLOCK}(?:(?:\\n|[\s\\])*${PEM_BLOCK})*`, "g");

/**
 * The lines of a Kafka client's file. Java reads a backslash as an escape, and librdkafka as itself, so the keys that
 * only one of them has decide which way each value is read.
 */
export function parseProperties(written: string): Property[] {
  // PEM can go on over many lines in either dialect, with or without backslashes. Each line that is joined leaves a CR.
  const lines = written.replace(PEM, (pem) => pem.replace(/\\[rn]?/g, " ").replaceAll("\n", "\r")).split("\n");
  const numbers = [1];
  for (const text of lines) numbers.push((numbers.at(-1) ?? 0) + text.split("\r").length);
  const properties = parseJoined(lines.map((text) => text.replaceAll("\r", " ")));
  return properties.map((property) => ({ ...property, line: numbers[property.line - 1] ?? 0 }));
}

function parseJoined(lines: readonly string[]): Property[] {
  const literal = lines.flatMap((text, index) => {
    const [, key, value = ""] = /^([^\s#!=:][^\s=:]*)\s*[=:]?(.*)$/s.exec(text.trim()) ?? [];
    return key === undefined ? [] : { key, value: value.trim(), line: index + 1 };
  });
  const own = new Map(literal.filter(({ key }) => LIBRDKAFKA_ONLY.test(key)).map((each) => [each.line, each]));
  if (own.size > 0 && !literal.some(({ key }) => JAVA_ONLY.test(key))) return literal;
  const rest = lines.map((text, index) => {
    if (own.has(index + 1)) return "";
    // To Java, a space after a backslash ends the value. That is a slip, unless another property does follow.
    const isFollowed = /^(bootstrap|security|ssl|sasl)\./.test(lines[index + 1] ?? "");
    return isFollowed ? text.trimStart() : text.trim();
  });
  return [...parseAsJava(rest.join("\n")), ...own.values()].sort((a, b) => a.line - b.line);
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
