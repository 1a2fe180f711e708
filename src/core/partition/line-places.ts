import type { KeyLine } from "./key-line.js";
import type { KeyOrder } from "./key-order.js";
import type { OpenMessages } from "./open-messages.js";
import type { ReadyMessages } from "./ready-messages.js";
import type { Rows } from "./rows/rows.js";

/**
 * Shares out the room for messages that are kept at hand behind the heads of one partition's lines. Each line whose
 * head may soon finish gets an equal part, or its share of the recent moves if that is more.
 */
export class LinePlaces {
  constructor(
    private readonly messages: OpenMessages,
    private readonly rows: Pick<Rows, "stateOf">,
    private readonly keys: Pick<KeyOrder, "movesApart">,
    private readonly ready: Pick<ReadyMessages, "count">,
  ) {}

  /** The least that a line gets of `total` places, if it gets any. */
  equalPart(total: number): number {
    const { leased, deadLetters } = this.messages;
    return total / Math.max(1, leased.size + deadLetters.size + this.ready.count);
  }

  /** Whether a parked offset stands within its line's part of `total` places, which is at least `least`. */
  isNear(line: KeyLine | undefined, offset: number, total: number, least: number): boolean {
    if (line === undefined) return false;
    const places = Math.max(least, Math.floor(total / this.keys.movesApart(line)));
    if (offset > (line.at(places) ?? Infinity)) return false;
    const head = line.head as number;
    const state = this.messages.get(head)?.state.kind ?? this.rows.stateOf(head);
    return state !== "delayed" && state !== "scheduled" && state !== "parked";
  }
}
