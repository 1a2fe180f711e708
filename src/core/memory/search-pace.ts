import type { Ledger } from "../partition/ledger.js";
import { COST_BYTES } from "./usage.js";

/** Of a queue's share: what the messages behind a partition's moving keys may take before its search can be put off. */
const PARKED_SHARE = 1 / 4;
const FRUITLESS_MESSAGES = 4096;
const WINDOW_MS = 250;
/** In one window, which is 5,000 a second. */
const FAST_MOVES = 1250;

/**
 * Puts off the search for other keys in a partition whose few keys move fast and have a long backlog in hand. The
 * search would fill the budget with rows, and leave no room to fetch them again in batches. It goes on as soon as
 * the backlog shrinks, a key runs out, or the keys slow down.
 */
export class SearchPace {
  private window = { endMs: -Infinity, count: 0, lengthSum: 0 };
  /** How many messages waited behind the keys that moved in the last window, or 0 if those were slow. */
  private fastBacklog = 0;

  /** Until when the partition is not read on, at most. A time that has passed if it may be. */
  restsUntilMs({ lineMoves }: Ledger, shareBytes: number, nowMs: number): number {
    const { count, lengthSum, joinedInARow } = lineMoves;
    if (nowMs >= this.window.endMs) {
      const moves = count - this.window.count;
      const isFast = moves >= FAST_MOVES * (1 + (nowMs - this.window.endMs) / WINDOW_MS);
      this.fastBacklog = isFast ? (lengthSum - this.window.lengthSum) / moves : 0;
      this.window = { endMs: nowMs + WINDOW_MS, count, lengthSum };
    }
    const hasPlenty = this.fastBacklog * COST_BYTES.row > shareBytes * PARKED_SHARE;
    return hasPlenty && joinedInARow >= FRUITLESS_MESSAGES ? this.window.endMs : -Infinity;
  }
}
