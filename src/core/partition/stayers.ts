import type { Message } from "../message.js";
import type { LongWaits } from "./long-waits.js";
import { nextKnownFinder } from "./next-known.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rows } from "./rows/rows.js";
import type { LeasedRuns } from "./runs/leased-runs.js";
import type { Timetable } from "./schedule/timetable.js";

/** One partition's open messages, as the copier sees them when it looks for those that may stay beyond retention. */
export class Stayers {
  /** Offsets below this are read although none of them may be free to go, so that they can be copied. */
  readsBelow = 0;

  constructor(
    private readonly messages: OpenMessages,
    private readonly runs: Pick<LeasedRuns, "has" | "payloadOf">,
    private readonly rows: Rows,
    private readonly progress: Progress,
    readonly longWaits: LongWaits,
    private readonly timetable: Timetable,
    private readonly position: () => number,
  ) {}

  /**
   * Gives `visit` the open messages from an offset on, in order, with how long each still waits for a time. It must
   * change none. Returns the offset for which it first gave false, or Infinity.
   */
  walk(from: number, nowMs: number, visit: (offset: number, waitMs: number) => boolean): number {
    const { finished } = this.progress;
    const nextKnown = nextKnownFinder(this.messages, this.rows, this.progress, this.position());
    for (let offset = from; offset < Infinity; ) {
      offset = finished.nextMissing(offset);
      const waitMs = this.waitOf(offset, nowMs);
      if (waitMs !== undefined && !visit(offset, waitMs)) return offset;
      offset = waitMs === undefined ? nextKnown(offset) : offset + 1;
    }
    return Infinity;
  }

  payloadOf(offset: number): Message | undefined {
    return this.messages.get(offset)?.payload ?? this.runs.payloadOf(offset);
  }

  /** Undefined for an offset that is no open message. */
  private waitOf(offset: number, nowMs: number): number | undefined {
    const { rows } = this;
    const { wallMs } = this.timetable;
    const message = this.messages.get(offset);
    if (message !== undefined) {
      const { kind } = message.state;
      return kind === "delayed" ? message.rank - nowMs : kind === "scheduled" ? message.rank - wallMs : 0;
    }
    const scheduledAtMs = rows.scheduledAtMsOf(offset);
    if (scheduledAtMs === undefined) return this.runs.has(offset) ? 0 : undefined;
    return Math.max(0, scheduledAtMs > 0 ? scheduledAtMs - wallMs : (rows.dueAtMsOf(offset) as number) - nowMs);
  }
}
