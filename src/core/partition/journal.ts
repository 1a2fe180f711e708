import { type Entry, type PatchHeader, PatchWriter } from "../checkpoint/patch.js";
import type { Patch, Rewrite } from "../checkpoint/state-chain.js";
import type { Run } from "../collections/offset-set.js";
import type { Moment } from "../moment.js";
import type { Changes } from "./changes.js";
import { nextKnownFinder } from "./next-known.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { Rows } from "./rows/rows.js";
import type { LeasedRuns } from "./runs/leased-runs.js";
import { entryOfMessage, entryOfRow } from "./snapshot.js";

/** A patch, and the way to count its changes as unwritten again if it is not stored. */
export interface TakenPatch extends Patch {
  putBack(): void;
}

/**
 * Describes what has changed in a ledger, as patches. They reach up to the highest finish or note. What is open above
 * that is no more than a backlog, which the next owner reads again.
 */
export class Journal {
  private listsLeases = false;

  constructor(
    private readonly header: Omit<PatchHeader, "writtenAtMs">,
    private readonly messages: OpenMessages,
    private readonly runs: Pick<LeasedRuns, "openAll">,
    private readonly rows: Rows,
    private readonly progress: Progress,
    private readonly changes: Changes,
    private readonly position: () => number,
  ) {}

  /** About what a patch of everything would weigh. */
  get openCount(): number {
    const { finished } = this.progress;
    const below = finished.countMissing(0, this.top);
    return Math.max(finished.runCount, Math.min(below, this.messages.size + this.rows.size));
  }

  /** The same for a patch of what has changed. */
  get changeCount(): number {
    const { changes } = this;
    return changes.offsets.runCount + this.progress.finished.countMissing(changes.writtenBelow, this.top);
  }

  /** Forgets what has been written, so that the next patches hold everything. */
  startOver(): void {
    this.changes.startFrom(0);
  }

  /** For a hand-over. */
  listLeases(): void {
    this.listsLeases = true;
    this.runs.openAll(false);
    for (const { offset } of this.messages.leased.list()) this.changes.addNotable(offset);
  }

  /** All changes, if they fit in `maxBytes`. They still count as unwritten. */
  peek(moment: Moment, maxBytes: number): Uint8Array | undefined {
    this.changes.extendTo(this.top);
    const { writer, stoppedAt } = this.describe(
      this.changes.offsets.runsBetween(this.progress.floor, Infinity),
      moment,
      maxBytes,
    );
    const bytes = stoppedAt === Infinity ? writer.end() : undefined;
    return bytes !== undefined && bytes.length <= maxBytes ? bytes : undefined;
  }

  /** The lowest changes, up to about `maxBytes`. They count as written from now on. */
  take(moment: Moment, maxBytes: number, rewrite?: Rewrite): TakenPatch {
    const { changes, progress } = this;
    changes.extendTo(this.top);
    let rewrittenBelow = 0;
    if (rewrite !== undefined) {
      const from = Math.max(rewrite.from, progress.floor);
      rewrittenBelow = Math.min(rewrite.to, progress.finished.pastMissing(from, rewrite.count));
      changes.add(from, rewrittenBelow);
    }
    const taken = changes.take();
    const { writer, stoppedAt } = this.describe(taken.runsBetween(progress.floor, Infinity), moment, maxBytes);
    const putBackFrom = (offset: number): void => {
      for (const [from, to] of taken.runsBetween(offset, Infinity)) changes.add(from, to);
    };
    putBackFrom(stoppedAt);
    const bytes = writer.end();
    const { writtenBelow } = changes;
    const isComplete = stoppedAt === Infinity;
    return { bytes, weight: writer.weight, isComplete, writtenBelow, rewrittenBelow, putBack: () => putBackFrom(0) };
  }

  /** Everything, in one patch. */
  describeAll(moment: Moment): Uint8Array {
    return this.describe([[this.progress.floor, this.top]], moment, Infinity).writer.end();
  }

  private get top(): number {
    return Math.max(this.progress.finished.ceiling, this.changes.notableBelow);
  }

  /** `stoppedAt` is the first offset that found no room, or Infinity. */
  private describe(runs: Iterable<Run>, moment: Moment, maxBytes: number): { writer: PatchWriter; stoppedAt: number } {
    const { messages, rows, progress } = this;
    const writer = new PatchWriter({ ...this.header, writtenAtMs: Math.round(moment.wallMs) });
    const entryAt = (offset: number): Entry | undefined => {
      const row = rows.get(offset);
      if (row !== undefined) return entryOfRow(row, moment);
      const message = messages.get(offset);
      return message && entryOfMessage(message, messages.isUnread(message), moment, this.listsLeases);
    };
    const nextKnown = nextKnownFinder(messages, rows, progress, this.position());
    /** Gives the first offset that found no room, or Infinity. */
    const writeOpen = (from: number, to: number): number => {
      for (let offset = from; offset < to; ) {
        if (writer.byteCount >= maxBytes) return offset;
        const entry = entryAt(offset);
        if (entry !== undefined) writer.entry(entry);
        offset = entry === undefined ? nextKnown(offset) : offset + 1;
      }
      return Infinity;
    };
    for (const [from, to] of runs) {
      let offset = from;
      for (const run of progress.finished.runsBetween(from, to)) {
        const stoppedAt = writeOpen(offset, run[0]);
        if (writer.byteCount >= maxBytes) return { writer, stoppedAt: Math.min(stoppedAt, run[0]) };
        writer.finished(run[0], run[1]);
        offset = run[1];
      }
      const stoppedAt = writeOpen(offset, to);
      if (stoppedAt < Infinity) return { writer, stoppedAt };
    }
    return { writer, stoppedAt: Infinity };
  }
}
