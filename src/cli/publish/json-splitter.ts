import { type Line, MAX_MESSAGE_BYTES } from "../read-lines.js";
import { CommandError } from "../terminal.js";
import { JsonScanner, MARK } from "./json-scanner.js";
import type { Splitter } from "./splitter.js";

/** For input that is said to be JSON: a message for each value, or for each item of an array. */
export class JsonSplitter implements Splitter {
  private readonly scanner: JsonScanner;

  constructor(splitsArrays: boolean) {
    this.scanner = new JsonScanner(splitsArrays);
  }

  take({ number, bytes }: Line): readonly Line[] {
    const text = bytes.toString("latin1");
    const values = this.scanner.scan(text.startsWith(MARK) ? text.slice(MARK.length) : text, number);
    if (values === undefined) throw new CommandError(`line ${number} is not valid JSON`);
    if (this.scanner.heldBytes > MAX_MESSAGE_BYTES)
      throw new CommandError(`the JSON value that reaches line ${number} is larger than 16 MiB`);
    return values;
  }

  end(): readonly Line[] {
    if (this.scanner.outermost !== undefined) throw new CommandError("the input ends in the middle of a JSON value");
    return [];
  }
}
