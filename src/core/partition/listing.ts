import type { Moment } from "../moment.js";
import type { PartitionId } from "../partition-id.js";
import { type Description, describe, type MessageState, stateOf } from "./description.js";
import type { Inheritance } from "./inheritance.js";
import type { KeyOrder } from "./key-order.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Row, RowState } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";
import type { LeasedRuns } from "./runs/leased-runs.js";
import type { Unopened } from "./runs/unopened.js";
import type { Timetable } from "./schedule/timetable.js";
import type { Shrinker } from "./shrinker.js";

/** The lowest unfinished message of a partition, leaving out the scheduled ones and those behind them. */
export interface Oldest extends Description {
  readonly timestampMs: number;
  /** How many messages of its key wait behind it. */
  readonly behind: number;
  readonly refusedWrites: number;
}

const ROWS_BY_STATE: Readonly<Record<MessageState, readonly RowState[]>> = {
  ready: ["due"],
  delayed: ["delayed"],
  scheduled: ["scheduled"],
  parked: ["parked"],
  leased: [],
  "dead-lettering": [],
};

/** One partition's open messages as operators see them. Nothing here changes one, but those of a run are opened to be seen. */
export class Listing {
  constructor(
    private readonly id: PartitionId,
    private readonly messages: OpenMessages,
    private readonly unopened: Unopened,
    private readonly runs: Pick<LeasedRuns, "open" | "openAll" | "offsets">,
    private readonly rows: Rows,
    private readonly shrinker: Shrinker,
    private readonly keys: KeyOrder,
    private readonly progress: Progress,
    private readonly inheritance: Inheritance,
    private readonly timetable: Timetable,
  ) {}

  oldest(nowMs: number): Oldest | undefined {
    const [firstInRun] = this.runs.offsets();
    if (firstInRun !== undefined) this.runs.open(firstInRun);
    else if (this.messages.fresh.size === 0 && this.unopened.count > 0) this.unopened.open(1, nowMs);
    const offset = this.oldestOffset();
    if (offset === Infinity) return undefined;
    const row = this.rows.get(offset);
    if (row !== undefined && row.state !== "unread") {
      const behind = Math.max(0, this.keys.peek(row.keyHash).length - 1);
      return { ...this.describeRow(row, nowMs), timestampMs: row.timestampMs, refusedWrites: 0, behind };
    }
    const message = this.messages.get(offset) ?? this.inheritance.preview(offset, nowMs);
    if (message === undefined) return undefined;
    const { timestampMs, line, fate } = message;
    const refusedWrites = fate.kind === "dead-letter" ? fate.refusedWrites : 0;
    const behind = (line?.length ?? 1) - 1;
    return {
      ...describe(this.id, this.keys.ordering, message, this.moment(nowMs)),
      timestampMs,
      refusedWrites,
      behind,
    };
  }

  /** The first open messages above an offset. */
  list(aboveOffset: number, state: MessageState | undefined, most: number, nowMs: number): Description[] {
    this.runs.openAll(true);
    if (this.unopened.count > 0) this.unopened.open(most, nowMs);
    const found = [...this.messages.values()]
      .filter((message) => message.offset > aboveOffset && (state === undefined || stateOf(message) === state))
      .sort((a, b) => a.offset - b.offset)
      .slice(0, most)
      .map((message) => describe(this.id, this.keys.ordering, message, this.moment(nowMs)));
    const states = state === undefined ? Object.values(ROWS_BY_STATE).flat() : ROWS_BY_STATE[state];
    let left = most;
    for (const row of this.rows.inStates(states, aboveOffset + 1)) {
      if (left-- === 0) break;
      found.push(this.describeRow(row, nowMs));
    }
    return found.sort((a, b) => a.offset - b.offset).slice(0, most);
  }

  private oldestOffset(): number {
    const { messages, rows } = this;
    const { floor } = this.progress;
    if ((messages.get(floor)?.state.kind ?? rows.stateOf(floor)) !== "scheduled") return floor;
    // A parked message comes after the head of its line, which is either found here or scheduled.
    const [row] = rows.inStates(["delayed", "due"]);
    const { fresh, loading, ready, leased, delayed, setAside } = messages;
    let lowest = Math.min(row?.offset ?? Infinity, fresh.first?.offset ?? Infinity, loading.first?.offset ?? Infinity);
    const others = [ready, leased, delayed, ...Object.values(setAside)].map((lane) => lane.list());
    for (const some of [...others, messages.deadLetters])
      for (const { offset } of some) lowest = Math.min(lowest, offset);
    return lowest;
  }

  private moment(nowMs: number): Moment {
    return { nowMs, wallMs: this.timetable.wallMs };
  }

  private describeRow(row: Row, nowMs: number): Description {
    const { keys } = this;
    return describe(this.id, keys.ordering, this.shrinker.preview(row), this.moment(nowMs), keys.peek(row.keyHash).key);
  }
}
