/** A byte-order mark, in text that has one character for each byte. */
export const MARK = "\xef\xbb\xbf";

const MAX_DEPTH = 10_000;
const SCALAR = /(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null)(?![\w.+-])/y;

type Expected = "value" | "value or end" | "name" | "name or end" | "colon" | "comma or end";

export interface JsonValue {
  /** Of the line on which it starts. */
  readonly number: number;
  readonly bytes: Buffer;
}

export function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** The string, number, word or sign that starts at `at`. In JSON, none of them goes on to another line. */
function tokenAt(text: string, at: number): string | undefined {
  const first = text.charAt(at);
  if ("{}[]:,".includes(first)) return first;
  if (first !== '"') {
    SCALAR.lastIndex = at;
    return SCALAR.exec(text)?.[0];
  }
  let end = at + 1;
  while (end < text.length && text[end] !== '"') end += text[end] === "\\" ? 2 : 1;
  const token = text.slice(at, end + 1);
  return isJson(token) ? token : undefined;
}

/**
 * Finds where JSON values end, a line at a time, and drops the spaces between their tokens. It never parses a
 * number or a string, so a 64-bit id, an escape and the order of fields all stay as they were written.
 */
export class JsonScanner {
  /** The brackets that are open, outermost first. */
  private readonly open: string[] = [];
  private expected: Expected = "value";
  private value = Buffer.allocUnsafe(256);
  private valueBytes = 0;
  private startNumber = 0;
  private taken = 0;
  private markPlaces: number[] = [];

  /** With `splitsArrays`, it gives the items of an outermost array, and not the array. */
  constructor(private readonly splitsArrays: boolean) {}

  /** The bracket that opened the value that is not finished, if there is one. */
  get outermost(): string | undefined {
    return this.open[0];
  }

  /** What it holds of a value that is not finished. */
  get heldBytes(): number {
    return this.valueBytes;
  }

  /** The line on which that part starts. */
  get heldFrom(): number | undefined {
    return this.valueBytes > 0 ? this.startNumber : undefined;
  }

  /** How many values have ended so far, even on a line that then went wrong. */
  get valueCount(): number {
    return this.taken;
  }

  /** Where the last line had a byte-order mark outside any value. */
  get marks(): readonly number[] {
    return this.markPlaces;
  }

  /** The values that end on this line. Undefined if JSON cannot go on so, and then the scanner is of no more use. */
  scan(text: string, number: number): JsonValue[] | undefined {
    const values: JsonValue[] = [];
    this.markPlaces = [];
    for (let at = 0; at < text.length; ) {
      if (" \t\r".includes(text.charAt(at))) at++;
      else if (this.open.length === 0 && text.startsWith(MARK, at)) {
        this.markPlaces.push(at);
        at += MARK.length;
      } else {
        const token = tokenAt(text, at);
        const depthBefore = this.open.length;
        const wasInArray = this.open[0] === "[";
        if (token === undefined || !this.accept(token)) return undefined;
        at += token.length;
        const baseDepth = this.splitsArrays && (wasInArray || this.open[0] === "[") ? 1 : 0;
        const isOfOuterArray =
          baseDepth === 1 && (depthBefore === 0 || this.open.length === 0 || (depthBefore === 1 && token === ","));
        if (isOfOuterArray) continue;
        if (this.valueBytes === 0) this.startNumber = number;
        this.append(token);
        if (this.open.length === baseDepth) values.push(this.take());
      }
    }
    return values;
  }

  /** Moves on by one token, if the grammar allows it here. */
  private accept(token: string): boolean {
    const { open, expected } = this;
    const isInObject = open.at(-1) === "{";
    if (token === "}" || token === "]") {
      if (!expected.endsWith("end") || isInObject !== (token === "}")) return false;
      open.pop();
    } else if (token === ",") {
      this.expected = isInObject ? "name" : "value";
      return expected === "comma or end";
    } else if (token === ":") {
      this.expected = "value";
      return expected === "colon";
    } else if (expected.startsWith("name")) {
      this.expected = "colon";
      return token.startsWith('"');
    } else if (!expected.startsWith("value")) return false;
    else if (token === "{" || token === "[") {
      this.expected = token === "{" ? "name or end" : "value or end";
      return open.push(token) <= MAX_DEPTH;
    }
    this.expected = open.length === 0 ? "value" : "comma or end";
    return true;
  }

  private append(token: string): void {
    const needed = this.valueBytes + token.length;
    if (needed > this.value.length) this.value = Buffer.concat([this.value], needed * 2);
    this.valueBytes += this.value.write(token, this.valueBytes, "latin1");
  }

  private take(): JsonValue {
    const bytes = Buffer.from(this.value.subarray(0, this.valueBytes));
    this.valueBytes = 0;
    this.taken++;
    return { number: this.startNumber, bytes };
  }
}
