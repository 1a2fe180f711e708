import { type Document, isScalar, LineCounter, parseAllDocuments, type Scalar, visit, type YAMLError } from "yaml";
import { ConfigError } from "../core/config-error.js";

/** What web pages and word processors put in place of a space. */
const ODD_SPACES = /[\u00a0\u2000-\u200a\u202f\u205f\u3000]/g;
const UNSEEN_AT_LINE_START = /(?<=^\s{0,200})[\u200b\u2060\ufeff]+/gm;
/** Inside a variable, these are swapped for private characters, which mean nothing to YAML. */
const FLOW_MARKS = "{}[],";
const FIRST_STAND_IN = 0xf8f0;
const STAND_INS = /[\uf8f0-\uf8f4]/g;

export interface ParsedYaml {
  /** Undefined if the file is empty. */
  readonly document: Document.Parsed | undefined;
  /** `FILE:LINE` */
  at(offset: number | undefined): string;
  /** A scalar's text, as it was written. */
  textOf(scalar: Scalar): string;
}

/** Parses the one document of a YAML or JSON file. Throws a ConfigError that quotes nothing of it. */
export function parseYaml(path: string, text: string): ParsedYaml {
  const plain = parse(text);
  const hidden = plain.fault !== undefined && text.search(STAND_INS) < 0 ? hideVariables(text) : text;
  const { documents, fault, lines } = hidden === text ? plain : parse(hidden);
  const at = (offset = 0): string => `${path}:${lines.linePos(offset).line}`;
  const comment = fault === undefined ? -1 : text.search(/(?<=^|[\s,{[])\/[/*]\s/m);
  if (comment >= 0) throw new ConfigError(`${at(comment)}: a comment starts with #, in JSON too`);
  if (fault !== undefined) throw new ConfigError(`${at(fault.pos[0])}: ${describeFault(fault, text)}`);
  const [document, second] = documents.filter(({ contents }) => !(isScalar(contents) && contents.source === ""));
  if (second !== undefined)
    throw new ConfigError(`${at(second.range[0])}: --- starts a second document, and all settings must be in one`);
  const unhide = (char: string): string => FLOW_MARKS.charAt(char.charCodeAt(0) - FIRST_STAND_IN);
  return {
    document,
    at,
    textOf: ({ source = "" }) => (hidden === text ? source : source.replace(STAND_INS, unhide)),
  };
}

function parse(text: string): { documents: Document.Parsed[]; fault: YAMLError | undefined; lines: LineCounter } {
  const lines = new LineCounter();
  // The failsafe schema leaves scalars as text, so a topic called 007 or "no" stays what it is.
  const options = { schema: "failsafe", merge: true, prettyErrors: false, logLevel: "error" } as const;
  const documents = parseAllDocuments(text, { ...options, lineCounter: lines });
  const errors = "empty" in documents ? documents.errors : documents.flatMap(({ errors }) => errors);
  return { documents: [...documents], fault: errors[0], lines };
}

/** Inside `[ ]` or `{ }`, YAML would take the braces of `${NAME}` for its own. The length of the text stays. */
function hideVariables(text: string): string {
  let depth = 0;
  return text.replace(/\$\{(?=[A-Za-z_]\w*(?:\}|:?[-?+]))|[{}[\],\n"']/g, (mark) => {
    if (/[\n"']/.test(mark)) depth = 0;
    if (depth === 0 && mark !== "${") return mark;
    depth += mark.endsWith("{") ? 1 : mark === "}" ? -1 : 0;
    return mark.slice(0, -1) + String.fromCharCode(FIRST_STAND_IN + FLOW_MARKS.indexOf(mark.slice(-1)));
  });
}

function describeFault({ code, message, pos: [offset] }: YAMLError, text: string): string {
  const quotes = `put the whole value in quotes, as in "\${NAME}"`;
  if (text.startsWith("${", offset - 1))
    return `inside { } or [ ], YAML takes the braces of a variable for its own: ${quotes}`;
  if (message.includes("call stack")) return "the file is nested too deeply";
  // The parser quotes the text at fault, which may be a secret.
  const cause = message.replace(/:? ".*"$|: .*$/s, "");
  if (code === "BAD_SCALAR_START") return `${cause}. Put plain text in quotes, and write a variable as "\${NAME}"`;
  return /^[^\n"']*\$\{/.test(text.slice(offset)) ? `${cause}. If it has a variable, ${quotes}` : cause;
}

/** The text with plain spaces in its layout. Spaces inside a value stay as they are. */
export function withPlainSpaces(written: string): string {
  const text = written.replace(UNSEEN_AT_LINE_START, "");
  if (text.search(ODD_SPACES) < 0) return text;
  const chars = text.replace(ODD_SPACES, " ").split("");
  for (const document of parse(hideVariables(chars.join(""))).documents)
    visit(document, {
      Scalar(role, { range, type }) {
        if (role === "key" || !range) return;
        // Each further line of a value starts with its indentation, and the first of a block is its header.
        let isLayout = type?.startsWith("BLOCK") ?? false;
        for (let at = range[0]; at < range[1]; at++) {
          isLayout = chars[at] === "\n" || (isLayout && /[ |>+-]/.test(chars[at] ?? ""));
          if (!isLayout) chars[at] = text.charAt(at);
        }
      },
    });
  return chars.join("");
}
