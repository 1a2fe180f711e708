import { mayInFlightBind, mayRateBind } from "./limit-checks.js";
import type { MessageRecord } from "./message-record.js";
import type { PartitionRecord } from "./partition-record.js";
import type { QueueRecord } from "./queue-record.js";
import { dueBetween, isScheduled } from "./schedule-checks.js";
import type { StreamRecord } from "./stream-record.js";

/** A server's bookkeeping, and the part of a queue's share of the budget that it may take. */
const MESSAGE_BYTES = 320;
const ROW_BYTES = 64;
const KEY_BYTES = 256;
const BOOKKEEPING_SHARE = 5 / 8;
/** A claim of a full budget is believed once the judge's own count reaches this part of it. */
const BELIEVED_SHARE = 1 / 2;
/** A limit that has bound within this time may have kept ready messages waiting. */
const LIMIT_MS = 2000;
/** The most that one started message can take of a checkpoint, and what the rest of the checkpoint takes. */
const CHECKPOINT_CHARS_EACH = 24;
const CHECKPOINT_FRAME_CHARS = 140;
/** A server notices within this time that its clock has stepped. */
const WALL_CHECK_MS = 1000;
const RUN_CHARS = 3;
const BITMAP_CHARS = 184;
const USUAL_METADATA_CHARS = 4096;

/** Where a message whose finish is not committed may stand. */
export interface Standing {
  readonly message: MessageRecord;
  /** It is in the log, a worker must be given it, and none has finished it. */
  readonly isOpen: boolean;
  readonly mayBeLeased: boolean;
  readonly mayBeDelayed: boolean;
  readonly mayBeScheduled: boolean;
  readonly mayBeParked: boolean;
  readonly mayBeDoomed: boolean;
  readonly mayBeReady: boolean;
  /** It surely waits for nothing but a worker, or for the queue's limits. */
  readonly isReady: boolean;
}

/** One look at a calm queue: which messages could go, and which streams could take them. */
export class Outlook {
  readonly rooms: Map<StreamRecord, ReturnType<StreamRecord["room"]>>;
  private readonly standings = new Map<PartitionRecord, Standing[]>();

  constructor(readonly queue: QueueRecord) {
    this.rooms = new Map([...queue.streams].map((stream) => [stream, stream.room()]));
  }

  get all() {
    return [...this.queue.partitions.values()].flatMap((partition) => this.of(partition));
  }

  /** In offset order. */
  of(partition: PartitionRecord) {
    if (!this.standings.has(partition)) this.standings.set(partition, this.survey(partition));
    return this.standings.get(partition) as Standing[];
  }

  /** Whether the bookkeeping of messages that cannot go may fill the budget of the partition's owner. */
  mayFillBudget({ owner }: PartitionRecord) {
    const { judge, partitions, policies } = this.queue;
    const { maxBufferBytes, queues } = judge.stage.setup;
    const { ordering } = policies.latest.policy;
    const rooms = [...this.rooms.values()];
    const isLimited = [mayRateBind, mayInFlightBind].some((mayBind) => mayBind(this.queue, judge.nowMs - LIMIT_MS));
    let bytes = 0;
    for (const partition of partitions.values()) {
      if (partition.owner !== owner) continue;
      const isHeldBack = isLimited || this.mayFillCheckpoint(partition);
      const waiting = this.of(partition).filter(
        ({ message, isReady }) => isHeldBack || !isReady || !rooms.some(({ takes }) => takes(message)),
      );
      // A message that waits for its key or its time is a row, and a key with only rows needs no line of its own.
      const whole = waiting.filter(
        ({ mayBeLeased, mayBeDoomed, mayBeReady }) => mayBeLeased || mayBeDoomed || mayBeReady,
      );
      const lines = new Set(whole.map(({ message }) => message.line(ordering)));
      bytes += (waiting.length - whole.length) * ROW_BYTES + whole.length * MESSAGE_BYTES;
      bytes += (lines.size - Number(lines.has(null))) * KEY_BYTES;
    }
    return bytes >= (maxBufferBytes / queues.length) * BOOKKEEPING_SHARE * BELIEVED_SHARE;
  }

  /** Whether the partition may be unable to spill, with enough messages open below the last that has started to fill the checkpoint. */
  mayFillCheckpoint({ open, checkpoint }: PartitionRecord) {
    const { judge } = this.queue;
    if (!judge.stage.kafka.state.hadTrouble(judge.nowMs - LIMIT_MS)) return false;
    const top = checkpoint?.edges.at(-1) ?? 0;
    const started =
      1 +
      open.findLastIndex(
        (each) => each.offset < top || each.deliveries > 0 || each.mayBeDoomed || dueBetween(each)[1] > -Infinity,
      );
    const usedChars = CHECKPOINT_FRAME_CHARS + (started + 1) * CHECKPOINT_CHARS_EACH;
    const { metadataChars } = this.queue.judge.stage.setup;
    // A server finds a limit below the usual one by halving.
    const chars = metadataChars < USUAL_METADATA_CHARS ? metadataChars / 2 : metadataChars;
    // Each started offset is given room as a run, until they have paid for a bitmap, where several fit in a character.
    const span = Math.max(top, (open[started] ?? open.at(-1))?.offset ?? 0) - (open[0]?.offset ?? 0);
    return (
      started > 0 &&
      usedChars >= chars &&
      CHECKPOINT_FRAME_CHARS + Math.max(span, Math.min(BITMAP_CHARS, span * RUN_CHARS)) >= chars
    );
  }

  private survey(partition: PartitionRecord): Standing[] {
    const { queue } = this;
    const { nowMs } = queue.judge;
    const { ordering } = queue.policies.latest.policy;
    const leased = [...queue.leasesOut()].map(({ message }) => message).filter((each) => each.partition === partition);
    const leasedOffsets = new Set(leased.map(({ offset }) => offset));
    const maybeTaken = new Set(leased.map((message) => message.line(ordering)));
    const surelyTaken = new Set<string | null>();
    return partition.open.map((message) => {
      const { finished, lastLease, verdict, removedBy } = message;
      const line = message.line(ordering);
      const isAcked = message.isStored || (finished !== undefined && !partition.wasUpset(finished.sentAtMs));
      const isOpen = verdict === "wanted" && removedBy === undefined && !isAcked;
      const mayBeLeased = leasedOffsets.has(message.offset) || partition.isUnderLeaseRange(message);
      const mayBeDelayed = message.nacksOut > 0 || nowMs <= message.dueByMs;
      const mayBeScheduled =
        nowMs <= Math.max(dueBetween(message)[1], queue.judge.stage.time.steppedAtMs + WALL_CHECK_MS);
      const mayBeParked = line !== null && maybeTaken.has(line);
      // While dead letters are written at once, a message that stays open is not waiting for that.
      const mayBeDoomed = nowMs <= queue.deadLettersLateUntilMs && message.mayBeDoomed;
      const nack =
        lastLease?.mayBeRevoked || partition.mayHaveForgotten(lastLease?.leasedAtMs ?? 0) ? undefined : lastLease?.nack;
      const isDelayed = nack !== undefined && nowMs < nack.sentAtMs + nack.leastDelayMs;
      const isParked = line !== null && surelyTaken.has(line);
      const mayBeReady =
        verdict === "wanted" && !isAcked && !lastLease?.isLive && !isDelayed && !isParked && !isScheduled(message);
      const isReady = isOpen && !mayBeLeased && !mayBeDelayed && !mayBeScheduled && !mayBeParked && !mayBeDoomed;
      if (verdict !== "unwanted") maybeTaken.add(line);
      if (isOpen && !message.mayBeFinished) surelyTaken.add(line);
      return {
        message,
        isOpen,
        mayBeLeased,
        mayBeDelayed,
        mayBeScheduled,
        mayBeParked,
        mayBeDoomed,
        mayBeReady,
        isReady,
      };
    });
  }
}
