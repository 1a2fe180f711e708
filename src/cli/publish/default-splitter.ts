import { type Line, MAX_MESSAGE_BYTES } from "../read-lines.js";
import { CommandError } from "../terminal.js";
import { isJson, JsonScanner, MARK } from "./json-scanner.js";
import type { Splitter, Warn } from "./splitter.js";

/** After this many lines that go on as JSON, they count as pretty-printed even with no indent. */
const MAX_UNINDENTED_LINES = 100;
/** Of one object among JSON lines. */
const MAX_DOUBTFUL_LINES = 100_000;
const STARTS_WITH_BRACKET = /^[ \t]*[{[]/;

/** Lines that may be one object, or else messages of their own, of which the first was cut short. */
interface Doubtful {
  readonly kind: "doubtful";
  readonly scanner: JsonScanner;
  readonly number: number;
  readonly lines: Line[];
  /** Those that have ended on these lines, as in `}{`. */
  readonly values: Line[];
  bytes: number;
}

/** Pretty-printed JSON that has begun on an earlier line. Its lines are no use as messages, so a fault is refused. */
interface Pretty {
  readonly kind: "pretty";
  readonly scanner: JsonScanner;
  readonly number: number;
}

/** "json" holds between values, while every line so far has been JSON. */
type State = { readonly kind: "json" } | { readonly kind: "text" } | Doubtful | Pretty;

/**
 * A message for each line, except that a JSON object on several lines is one message. Once a line is not JSON, the
 * input is text, such as a log, and a brace in it is only a brace. It never looks ahead, so the input may be endless.
 */
export class DefaultSplitter implements Splitter {
  private state: State;
  /** What the first message was made of. Input that starts with "one line" is never refused here. */
  private start: "one line" | "several lines" | undefined;

  /** With a key separator, every line is a key and a value. */
  constructor(
    private readonly separator: Buffer | undefined,
    private readonly warn: Warn,
  ) {
    this.state = { kind: separator === undefined ? "json" : "text" };
  }

  get isInDoubt(): boolean {
    // An indented line is most likely from a program that prints JSON, and has not flushed the rest yet.
    return this.state.kind === "doubtful" && !/^[ \t]/.test(this.state.lines[1]?.bytes.toString("latin1", 0, 1) ?? "");
  }

  get unfinishedFrom(): number | undefined {
    return this.state.kind === "pretty" ? this.state.number : undefined;
  }

  take({ number, bytes: given }: Line): readonly Line[] {
    let text = given.toString("latin1");
    if (text.includes("\0"))
      this.warn(number, "has a zero byte, which is kept. If the input is not text, pass --binary");
    // Files that are joined with `cat` each bring their own.
    while (text.startsWith(MARK)) text = text.slice(MARK.length);
    const line = { number, bytes: given.subarray(given.length - text.length) };
    if (/^[ \t]*$/.test(text) && !(this.separator !== undefined && line.bytes.includes(this.separator))) return [];
    switch (this.state.kind) {
      case "text":
        return this.takeText(text, line);
      case "json":
        return this.takeJson(text, line);
      case "doubtful":
        return this.continueDoubtful(this.state, text, line);
      case "pretty":
        return this.continuePretty(this.state, scanOn(this.state.scanner, text, line), line);
    }
  }

  release(): readonly Line[] {
    return this.state.kind === "doubtful" ? this.giveUp(this.state) : [];
  }

  end(): readonly Line[] {
    if (this.state.kind === "pretty") throw brokenJson(this.state.number, "is not finished when the input ends");
    return this.release();
  }

  private takeText(text: string, line: Line): Line[] {
    if (/^[{}]\s*$/.test(text))
      this.warn(line.number, "has only a brace, but the input is not all JSON, so each line is a message of its own");
    return [this.asItIs(line)];
  }

  private asItIs(line: Line): Line {
    if (line.bytes.includes(MARK, 0, "latin1"))
      this.warn(line.number, "has a byte-order mark inside it, which is kept. Were two files joined there?");
    return line;
  }

  private takeJson(text: string, line: Line): readonly Line[] {
    if (isJson(text)) {
      this.start ??= "one line";
      return [line];
    }
    const scanner = new JsonScanner(false);
    const values = scanner.scan(text, line.number);
    if (values === undefined) {
      this.state = { kind: "text" };
      if (/^\s*\{\s*"/.test(text))
        this.warn(line.number, "looks like JSON but is not valid. It is a message all the same");
      return this.takeText(text, line);
    }
    // Such as `1 2 3`, `{}{}` or `200 [`.
    if (scanner.outermost === undefined || !STARTS_WITH_BRACKET.test(text) || !values.every(isObjectOrArray)) {
      this.start ??= "one line";
      return cutAtMarks(line, scanner.marks) ?? [this.asItIs(line)];
    }
    if (this.start !== "one line" && /^[\s{[]+$/.test(text)) this.beginPretty(scanner, line.number);
    else this.state = { kind: "doubtful", scanner, number: line.number, lines: [line], values, bytes: text.length };
    return [];
  }

  private continueDoubtful(state: Doubtful, text: string, line: Line): readonly Line[] {
    const { scanner, lines } = state;
    const wasInArray = scanner.outermost === "[";
    const values = scanOn(scanner, text, line);
    if (values === undefined) return [...this.giveUp(state), ...this.take(line)];
    const isPretty = /^[ \t]/.test(text) || values.length > 0 || lines.length === MAX_UNINDENTED_LINES;
    if (this.start !== "one line" && isPretty) {
      if (wasInArray) throw ambiguousArray(state.number);
      this.start = "several lines";
      this.state = { kind: "pretty", scanner, number: state.number };
      return [...state.values, ...this.continuePretty(this.state, values, line)];
    }
    lines.push(line);
    state.bytes += text.length;
    if ((wasInArray && values.length > 0) || state.bytes > MAX_MESSAGE_BYTES || lines.length > MAX_DOUBTFUL_LINES) {
      const given = this.giveUp(
        state,
        "starts a JSON array or a very long object, so each of its lines is a message of its own. See --split",
      );
      // What is left of it must not be taken for values of their own.
      if (scanner.outermost !== undefined) this.state = { kind: "text" };
      return given;
    }
    for (const value of values) state.values.push(value);
    if (scanner.outermost !== undefined) return [];
    this.state = { kind: "json" };
    return state.values;
  }

  private beginPretty(scanner: JsonScanner, number: number): void {
    if (scanner.outermost === "[") throw ambiguousArray(number);
    this.start = "several lines";
    this.state = { kind: "pretty", scanner, number };
  }

  private continuePretty({ scanner, number }: Pretty, values: Line[] | undefined, line: Line): readonly Line[] {
    if (values === undefined) throw brokenJson(number, `is not valid on line ${line.number}`);
    if (scanner.heldBytes > MAX_MESSAGE_BYTES)
      throw new CommandError(`the JSON that starts on line ${number} is larger than 16 MiB`);
    if (scanner.outermost === undefined) this.state = { kind: "json" };
    else if (values.length > 0) this.beginPretty(scanner, line.number);
    return values;
  }

  private giveUp(
    { number, lines }: Doubtful,
    problem = "starts JSON and does not finish it. It is a message all the same",
  ): Line[] {
    this.warn(number, problem);
    this.start ??= "one line";
    this.state = { kind: "json" };
    return lines.map((line) => this.asItIs(line));
  }
}

function isObjectOrArray({ bytes }: Line): boolean {
  return STARTS_WITH_BRACKET.test(bytes.toString("latin1", 0, 1));
}

/** As `scan`, but a number or a word after the closing bracket is a fault: it may be a part of a line of text. */
function scanOn(scanner: JsonScanner, text: string, { number }: Line): Line[] | undefined {
  const values = scanner.scan(text, number);
  return values?.every(isObjectOrArray) ? values : undefined;
}

/** The parts of a line between these byte-order marks, if there are several and each is one whole object or array. */
function cutAtMarks({ number, bytes }: Line, marks: readonly number[]): Line[] | undefined {
  const parts = [0, ...marks.map((at) => at + MARK.length)]
    .map((from, index) => bytes.subarray(from, marks[index]))
    .filter((part) => part.length > 0);
  const isWhole = (text: string): boolean => STARTS_WITH_BRACKET.test(text) && isJson(text);
  return parts.length > 1 && parts.every((part) => isWhole(part.toString("latin1")))
    ? parts.map((part) => ({ number, bytes: part }))
    : undefined;
}

function brokenJson(number: number, problem: string): CommandError {
  return new CommandError(
    `the JSON that starts on line ${number} ${problem}. Correct it, or pass --split lines to send each line as it is`,
  );
}

function ambiguousArray(number: number): CommandError {
  return new CommandError(
    `line ${number} starts a JSON array on several lines. Pass --split items for a message for each item, or --split json for one message with the whole array`,
  );
}
