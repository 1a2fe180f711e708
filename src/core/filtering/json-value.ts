import { celError } from "@bufbuild/cel";
import { FIRST_BIG, readDouble, type WholeDouble } from "./whole-double.js";

/** An escape, a quote or a number. No part of it backtracks, so a long string costs only its length. */
const TOKEN = /\\.|"|-?\d[\d.e+-]*/gi;
/** Doubles just above `FIRST_BIG` are this far apart. */
const STAND_IN_GAP = 2;

const strict = new TextDecoder("utf-8", { fatal: true });

/** A message's value as the evaluator takes it, or else a CEL error. */
export function parseJsonValue(bytes: Uint8Array | null): unknown {
  if (bytes === null) return null;
  try {
    const text = strict.decode(bytes);
    let hasBig = false;
    const value = convert(JSON.parse(text), (big) => {
      hasBig = true;
      return big;
    });
    return hasBig ? parseExactly(text) : value;
  } catch {
    // The parser's own message would quote the payload.
    return celError("the value is not JSON in UTF-8");
  }
}

/**
 * JSON.parse rounds, and before Node 21 it does not show a number's text. So each big number is taken out of the
 * text, which is known to be JSON, and a big number that says where it was put stands in for it.
 */
function parseExactly(text: string): unknown {
  const taken: (number | WholeDouble)[] = [];
  let inString = false;
  const marked = text.replace(TOKEN, (token) => {
    if (token === '"') inString = !inString;
    if (inString || token === '"' || Math.abs(Number(token)) < FIRST_BIG) return token;
    return String(FIRST_BIG + (taken.push(readDouble(token)) - 1) * STAND_IN_GAP);
  });
  return convert(JSON.parse(marked), (standIn) => taken[(standIn - FIRST_BIG) / STAND_IN_GAP]);
}

/** Objects become maps, because the evaluator misreads one that has a field named "constructor". */
function convert(json: unknown, replaceBig: (big: number) => unknown): unknown {
  if (typeof json === "number") return Math.abs(json) < FIRST_BIG ? json : replaceBig(json);
  if (typeof json !== "object" || json === null) return json;
  if (Array.isArray(json)) {
    for (let at = 0; at < json.length; at++) json[at] = convert(json[at], replaceBig);
    return json;
  }
  const map = new Map<string, unknown>();
  for (const name in json) map.set(name, convert((json as Record<string, unknown>)[name], replaceBig));
  return map;
}
