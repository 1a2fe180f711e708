import { type Line, MAX_MESSAGE_BYTES } from "../read-lines.js";
import { CommandError } from "../terminal.js";
import type { InputMessage } from "./input-message.js";
import { JsonScanner, MARK } from "./json-scanner.js";
import type { Splitter } from "./splitter.js";

/** For input that is said to be JSON: a message for each value, or for each item of an array. */
export class JsonSplitter implements Splitter {
  readonly isInDoubt = false;
  private readonly scanner: JsonScanner;

  constructor(private readonly splitsArrays: boolean) {
    this.scanner = new JsonScanner(splitsArrays);
  }

  get unfinishedFrom(): number | undefined {
    return this.scanner.heldFrom;
  }

  take({ number, bytes }: Line): readonly InputMessage[] {
    const { scanner, splitsArrays } = this;
    const text = bytes.toString("latin1");
    const before = scanner.valueCount;
    const values = scanner.scan(text.startsWith(MARK) ? text.slice(MARK.length) : text, number);
    const atItem = splitsArrays ? `, at item ${scanner.valueCount + 1}` : "";
    if (values === undefined) throw new CommandError(`line ${number} is not valid JSON${atItem}`);
    if (scanner.heldBytes > MAX_MESSAGE_BYTES)
      throw new CommandError(`the JSON value that reaches line ${number} is larger than 16 MiB${atItem}`);
    return splitsArrays ? values.map((value, index) => ({ ...value, item: before + index + 1 })) : values;
  }

  release(): readonly Line[] {
    return [];
  }

  end(): readonly Line[] {
    if (this.scanner.outermost !== undefined) throw new CommandError("the input ends in the middle of a JSON value");
    return [];
  }
}
