import type { Line } from "../read-lines.js";

/** Makes messages of lines. Each message has the number of its first line. Both calls can throw a CommandError. */
export interface Splitter {
  /** The messages that this line completes. */
  take(line: Line): readonly Line[];
  /** Those that are left when the input ends. */
  end(): readonly Line[];
}

/** `problem` completes "line 7 …". */
export type Warn = (number: number, problem: string) => void;
