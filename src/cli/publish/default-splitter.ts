import { type Line, MAX_MESSAGE_BYTES } from "../read-lines.js";
import { CommandError } from "../terminal.js";
import { isJson, JsonScanner, MARK } from "./json-scanner.js";
import type { Splitter, Warn } from "./splitter.js";

/** After this many lines that go on as JSON, they are no longer taken for separate messages. */
const MAX_DOUBTFUL_LINES = 100;

/** JSON that has begun on an earlier line. */
interface Unfinished {
  readonly kind: "unfinished";
  readonly scanner: JsonScanner;
  readonly number: number;
  /** Its lines, while they may still be messages of their own, of which the first was cut short. */
  doubtful: Line[] | undefined;
}

/** "json" holds while every line so far has been JSON. */
type State = { readonly kind: "json" } | { readonly kind: "text" } | Unfinished;

/**
 * A message for each line, except that a JSON object on several lines is one message. Once a line is not JSON, the
 * input is text, such as a log, and a brace in it is only a brace. It never looks ahead, so the input may be endless.
 */
export class DefaultSplitter implements Splitter {
  private state: State;

  /** With a key separator, every line is a key and a value. */
  constructor(
    private readonly separator: Buffer | undefined,
    private readonly warn: Warn,
  ) {
    this.state = { kind: separator === undefined ? "json" : "text" };
  }

  take({ number, bytes: given }: Line): readonly Line[] {
    let text = given.toString("latin1");
    if (text.includes("\0"))
      throw new CommandError(
        `line ${number} has a zero byte, so the input is not text. Pass --binary to send each line's bytes, or --binary --split none to send all of them as one message`,
      );
    // Files that are joined with `cat` each bring their own.
    while (text.startsWith(MARK)) text = text.slice(MARK.length);
    const line = { number, bytes: given.subarray(given.length - text.length) };
    if (this.isBlank(text, line.bytes)) return [];
    switch (this.state.kind) {
      case "text":
        return this.takeText(text, line);
      case "json":
        return this.takeJson(text, line);
      case "unfinished":
        return this.continueJson(this.state, text, line);
    }
  }

  end(): readonly Line[] {
    return this.state.kind === "unfinished" ? this.giveUp(this.state, "is not finished when the input ends") : [];
  }

  private isBlank(text: string, bytes: Buffer): boolean {
    if (/[!-~]/.test(text) || (this.separator !== undefined && bytes.includes(this.separator))) return false;
    return bytes.toString().trim() === "";
  }

  private takeText(text: string, line: Line): Line[] {
    if (/^[{}]\s*$/.test(text))
      this.warn(line.number, "has only a brace, but the input is not all JSON, so each line is a message of its own");
    if (this.separator === undefined && text.includes(MARK))
      this.warn(line.number, "has a byte-order mark inside it, which is kept. Were two files joined there?");
    return [line];
  }

  private takeJson(text: string, line: Line): readonly Line[] {
    if (isJson(text)) return [line];
    const scanner = new JsonScanner(false);
    const values = scanner.scan(text, line.number);
    if (values === undefined) {
      this.state = { kind: "text" };
      if (/^\s*\{\s*"/.test(text))
        this.warn(line.number, "looks like JSON but is not valid. It is a message all the same");
      return this.takeText(text, line);
    }
    // Such as `1 2 3`. Only a byte-order mark shows that they came from separate files.
    if (scanner.outermost === undefined) return text.includes(MARK) ? values : [line];
    // Such as `200 [`.
    if (!/^\s*[{[]/.test(text)) return [line];
    const isPretty = /^[\s{[]+$/.test(text);
    this.begin(scanner, line.number, isPretty || values.length > 0 ? undefined : [line]);
    return values;
  }

  private begin(scanner: JsonScanner, number: number, doubtful: Line[] | undefined): void {
    if (doubtful === undefined && scanner.outermost === "[") throw ambiguousArray(number);
    this.state = { kind: "unfinished", scanner, number, doubtful };
  }

  private continueJson(state: Unfinished, text: string, line: Line): readonly Line[] {
    const { scanner, number } = state;
    const isArray = scanner.outermost === "[";
    if (/^[ \t]/.test(text) || state.doubtful?.length === MAX_DOUBTFUL_LINES) state.doubtful = undefined;
    const values = scanner.scan(text, line.number);
    if (values === undefined) return [...this.giveUp(state, `is not valid on line ${line.number}`), ...this.take(line)];
    if (isArray && (state.doubtful === undefined || values.length > 0)) throw ambiguousArray(number);
    if (scanner.heldBytes > MAX_MESSAGE_BYTES)
      throw new CommandError(`the JSON that starts on line ${number} is larger than 16 MiB`);
    if (values.length === 0) state.doubtful?.push(line);
    else if (scanner.outermost === undefined) this.state = { kind: "json" };
    else this.begin(scanner, line.number, undefined);
    return values;
  }

  private giveUp({ number, doubtful }: Unfinished, problem: string): Line[] {
    if (doubtful === undefined)
      throw new CommandError(
        `the JSON that starts on line ${number} ${problem}. Correct it, or pass --split lines to send each line as it is`,
      );
    this.warn(number, "starts JSON and does not finish it. It is a message all the same");
    this.state = { kind: "json" };
    return doubtful;
  }
}

function ambiguousArray(number: number): CommandError {
  return new CommandError(
    `line ${number} starts a JSON array on several lines. Pass --split items for a message for each item, or --split json for one message with the whole array`,
  );
}
