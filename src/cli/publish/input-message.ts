import type { Line } from "../read-lines.js";

/** Its `bytes` are the value, and its `number` is that of its first line, or of its argument. */
export interface InputMessage extends Line {
  readonly key?: Buffer;
  readonly isArgument?: true;
  /** With `--split items`. It counts from 1, through all of the input. */
  readonly item?: number;
}

/** Where the user can find it in the input. */
export function placeOf({ number, isArgument, item }: InputMessage): string {
  if (isArgument) return `argument ${number}`;
  return item === undefined ? `line ${number}` : `item ${item} (line ${number})`;
}
