import type { Line } from "../read-lines.js";
import type { InputMessage } from "./input-message.js";

/** Makes messages of lines. Each message has the number of its first line. `take` and `end` can throw a CommandError. */
export interface Splitter {
  /** Whether it holds lines that `release` would give. */
  readonly isInDoubt: boolean;
  /** The first line of a message that it holds a part of, and cannot give until the rest has come. */
  readonly unfinishedFrom: number | undefined;
  /** The messages that this line completes. */
  take(line: Line): readonly InputMessage[];
  /** Stops waiting for the rest of an object, and gives each line that may have begun it as a message. */
  release(): readonly InputMessage[];
  /** Those that are left when the input ends. */
  end(): readonly InputMessage[];
}

/** `problem` completes "line 7 …". */
export type Warn = (number: number, problem: string) => void;
