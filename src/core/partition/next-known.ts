import { upperBound } from "../collections/offset-set.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rows } from "./rows/rows.js";

/** For one walk over a ledger. Given an open offset that has no message or row, it gives the next that may have, or Infinity. */
export function nextKnownFinder(
  messages: OpenMessages,
  rows: Rows,
  progress: Progress,
  position: number,
): (offset: number) => number {
  let unread: number[] | undefined;
  return (offset) => {
    if (offset < position) return progress.gapEnd(offset) ?? offset + 1;
    unread ??= Array.from(messages.unread, (message) => message.offset).sort((a, b) => a - b);
    return Math.min(rows.next(offset + 1), unread[upperBound(unread, offset)] ?? Infinity);
  };
}
