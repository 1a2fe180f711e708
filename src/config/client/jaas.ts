import { ValueError } from "../units.js";

export interface Login {
  /** The name of its class. */
  readonly module: string;
  readonly options: ReadonlyMap<string, string>;
}

const MAX_OPTIONS = 200;
const GAP = String.raw`(?:\s|/\*(?:[^*]|\*(?!/))*\*/)*`;
const HEAD = new RegExp(String.raw`^${GAP}([\w.$]+)\s+(?:required|requisite|sufficient|optional)(?=[\s;]|$)`, "i");
const OPTION = new RegExp(
  String.raw`${GAP}([\w.$-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|(\{\{.*?\}\}|[^\s;"'“”‘’]+))`,
  "sy",
);
/** A comment that has a property in it has swallowed the next line, after a backslash. */
const END = new RegExp(`^${GAP}(;${GAP})?(//(?!.*[\\w.]\\.\\w+\\s*[=:]).*)?$`, "s");
const ESCAPES: Readonly<Record<string, string>> = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };
const EXAMPLE = 'MODULE required username="…" password="…";';

/** Reads `sasl.jaas.config`. Throws a ValueError that quotes nothing of it. */
export function parseJaas(text: string): Login {
  const [head, name] = HEAD.exec(text) ?? [];
  if (head === undefined || name === undefined) throw new ValueError(`must look like this: ${EXAMPLE}`);
  const options = new Map<string, string>();
  let at = head.length;
  for (let count = 0; count < MAX_OPTIONS; count++) {
    OPTION.lastIndex = at;
    const [, key, double, single, bare] = OPTION.exec(text) ?? [];
    if (key === undefined) break;
    options.set(key, bare ?? unescaped(double ?? single ?? ""));
    at = OPTION.lastIndex;
  }
  const rest = text.slice(at).trim();
  if (/^;\s*[\w.$]+\s+\w/.test(rest)) throw new ValueError("has more than one login module");
  if (!END.test(rest))
    throw new ValueError(
      /[“”‘’]/.test(rest)
        ? 'has curly quotes: write " in their place'
        : `cannot be read ${options.size === 0 ? "at its first option" : `after its option number ${options.size}`}. It must look like this: ${EXAMPLE}`,
    );
  return { module: name, options };
}

/** As Java's StreamTokenizer, which Kafka reads this line with. */
function unescaped(text: string): string {
  return text.replace(/\\([0-3][0-7]{0,2}|[4-7][0-7]?|.)/gs, (_, code: string) =>
    /^[0-7]/.test(code) ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
  );
}
