import type { Ledger } from "../partition/ledger.js";
import { COST_BYTES } from "./usage.js";

/** Of a queue's share: what a partition's parked messages may take before its search can be put off. */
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
  private window = { endMs: -Infinity, moves: 0 };
  private isFast = false;

  /** Until when the partition is not read on, at most. A time that has passed if it may be. */
  restsUntilMs({ lineMoves, counts }: Ledger, shareBytes: number, nowMs: number): number {
    if (nowMs >= this.window.endMs) {
      const windows = 1 + (nowMs - this.window.endMs) / WINDOW_MS;
      this.isFast = lineMoves.count - this.window.moves >= FAST_MOVES * windows;
      this.window = { endMs: nowMs + WINDOW_MS, moves: lineMoves.count };
    }
    const hasPlenty = counts.parked * COST_BYTES.row > shareBytes * PARKED_SHARE;
    return this.isFast && hasPlenty && lineMoves.joinedInARow >= FRUITLESS_MESSAGES ? this.window.endMs : -Infinity;
  }
}
