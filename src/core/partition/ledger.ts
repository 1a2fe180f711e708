import type { Checkpoint, Lineage } from "../checkpoint/checkpoint.js";
import type { Counters } from "../counters.js";
import type { Hold } from "../lease/hold.js";
import { LeaseIdWriter, type LeaseRef } from "../lease/lease-id.js";
import type { Settlement, Verdict } from "../lease/settlement.js";
import type { Usage } from "../memory/usage.js";
import type { Moment } from "../moment.js";
import type { PartitionId } from "../partition-id.js";
import type { Ordering } from "../policy.js";
import { DueDeadLetters } from "./due-dead-letters.js";
import { Flow, type LedgerEvents } from "./flow.js";
import { HeldKeys } from "./held-keys.js";
import { Inheritance } from "./inheritance.js";
import { Intake } from "./intake.js";
import { Journal } from "./journal.js";
import type { KeyOrder } from "./key-order.js";
import { Leases } from "./leases.js";
import { Listing } from "./listing.js";
import { LongWaits } from "./long-waits.js";
import { TO_DEAD_LETTER, TO_WORKER } from "./open-message.js";
import { OpenMessages } from "./open-messages.js";
import { Payloads } from "./payloads.js";
import { Progress } from "./progress.js";
import { ReadyMessages } from "./ready-messages.js";
import type { Recovery } from "./recovery.js";
import type { Rows } from "./rows/rows.js";
import type { Rules } from "./rules.js";
import { LeasedRuns } from "./runs/leased-runs.js";
import { Unopened } from "./runs/unopened.js";
import { Schedule } from "./schedule/schedule.js";
import { Timetable } from "./schedule/timetable.js";
import { Shrinker } from "./shrinker.js";
import { MAX_RETRY_NOTES, snapshot } from "./snapshot.js";
import { Stayers } from "./stayers.js";

/** Each gap after a parked message takes as much memory as that message. */
const MANY_GAPS = 1024;

export type Resolution = "retry" | "skip" | "dead-letter";

/**
 * The open messages of one partition, for one term. Callers name a message by its offset, and each has a part of
 * its own: the reader `intake`, `unopened` and `payloads`, the scheduler `ready`, the dead-letter writer `deadLetters`, the
 * state topic's writer `journal`, the copier `stayers`, and operators `listing`.
 *
 * `progress` alone decides what is committed, so a fault in the rest can repeat a message but not lose one.
 */
export class Ledger implements PartitionId {
  readonly topic: string;
  readonly partition: number;
  readonly lineage: Lineage;
  readonly ordering: Ordering;
  readonly intake: Pick<Intake, "position" | "receive" | "skipTo">;
  readonly unopened: Pick<Unopened, "isAllowed" | "count" | "take" | "withdraw">;
  readonly payloads: Payloads;
  readonly ready: ReadyMessages;
  readonly leases: Pick<Leases, "count" | "adopt" | "expireHeldBy">;
  readonly deadLetters: DueDeadLetters;
  readonly heldKeys: Pick<HeldKeys, "list" | "hold">;
  readonly progress: Pick<
    Progress,
    "floor" | "finished" | "backlog" | "gapCount" | "useOf" | "hasOverflowed" | "holdNewOffsets"
  >;
  readonly lineMoves: Readonly<KeyOrder["moves"]>;
  readonly schedule: Schedule;
  readonly stayers: Stayers;
  readonly journal: Journal;
  readonly listing: Listing;
  readonly usage: Pick<Usage, "addedBytes">;

  private readonly messages: OpenMessages;
  private readonly runs: LeasedRuns;
  private readonly rows: Rows;
  private readonly keys: KeyOrder;
  private readonly flow: Flow;
  private readonly inheritance: Inheritance;
  private readonly own: {
    readonly intake: Intake;
    readonly progress: Progress;
    readonly leases: Leases;
    readonly heldKeys: HeldKeys;
    readonly unopened: Unopened;
  };
  private isServing = false;

  /** Starts the term after the checkpoint's. It gives no lease until `serve` is called. */
  constructor(
    { topic, partition }: PartitionId,
    from: Recovery,
    nowMs: number,
    rules: Rules,
    queueUsage: Usage,
    private readonly counters: Counters,
    private readonly events: LedgerEvents,
  ) {
    const { checkpoint, ordering, usage, rows, keys, changes, finished } = from;
    const { epoch, topicId } = checkpoint;
    const term = checkpoint.term + 1;
    const scope = { queue: rules.queue, topic, partition, epoch, term };
    usage.joinQueue(queueUsage);
    const messages = new OpenMessages(usage);
    const startedBelow = from.isFromPatches ? Math.max(finished.ceiling, changes.notableBelow) : undefined;
    const progress = new Progress(finished, changes, usage, startedBelow);
    const shrinker = new Shrinker(term, messages, rows, keys, progress);
    const timetable = new Timetable(topic, rules);
    const longWaits = new LongWaits();
    const position = (): number => intake.position;
    const flow = new Flow(messages, rows, shrinker, progress, changes, keys, rules, timetable, longWaits, events);
    const schedule = new Schedule(timetable, messages, rows, keys, flow, position);
    const inheritance = new Inheritance(from, nowMs, messages, progress, flow);
    const intake: Intake = new Intake(
      topic,
      from.position,
      messages,
      rows,
      progress,
      changes,
      keys,
      flow,
      inheritance,
      schedule,
      rules,
      counters,
      events,
    );
    const isHeldBack = (nowMs: number): boolean => !this.isServing || this.hasUnknownKeys(nowMs);
    const ids = new LeaseIdWriter(scope);
    const unopened = new Unopened(intake, flow, rules, events.mayLease);
    const runs = new LeasedRuns(scope, ids, messages, progress, changes, flow, intake, usage, rules, counters, events);
    const leases = new Leases(scope, messages, runs, progress, flow, intake, inheritance, rules, counters);
    const heldKeys = new HeldKeys(epoch, messages, keys, flow, events);

    this.topic = topic;
    this.partition = partition;
    this.lineage = { epoch, term, topicId };
    this.ordering = ordering;
    this.intake = intake;
    this.unopened = unopened;
    this.runs = runs;
    this.ready = new ReadyMessages(
      scope,
      ids,
      messages,
      unopened,
      runs,
      rows,
      progress,
      flow,
      rules,
      counters,
      events,
      isHeldBack,
    );
    this.payloads = new Payloads(
      messages,
      runs,
      rows,
      shrinker,
      keys,
      flow,
      this.ready,
      schedule.prefetch,
      rules,
      counters,
      position,
    );
    this.journal = new Journal(
      { term, ordering, delayMs: timetable.delayMs },
      messages,
      runs,
      rows,
      progress,
      changes,
      position,
    );
    this.listing = new Listing(
      { topic, partition },
      messages,
      unopened,
      runs,
      rows,
      shrinker,
      keys,
      progress,
      inheritance,
      timetable,
    );
    this.schedule = schedule;
    this.stayers = new Stayers(messages, runs, rows, progress, longWaits, timetable, position);
    this.leases = leases;
    this.deadLetters = new DueDeadLetters(messages, flow, rules, counters);
    this.heldKeys = heldKeys;
    this.progress = progress;
    this.usage = usage;
    this.lineMoves = keys.moves;
    this.messages = messages;
    this.rows = rows;
    this.keys = keys;
    this.flow = flow;
    this.inheritance = inheritance;
    this.own = { intake, progress, leases, heldKeys, unopened };
    schedule.window.inheritedBelow = this.reach;
  }

  /** How many open messages wait for a lease's end, a time or a key. */
  get counts(): Readonly<Record<"leased" | "delayed" | "scheduled" | "parked", number>> {
    const { leased, delayed, parked } = this.messages;
    const rows = this.rows.counts;
    return {
      leased: leased.size + this.runs.count,
      delayed: delayed.size + rows.delayed,
      scheduled: this.schedule.count,
      parked: parked.size + rows.parked,
    };
  }

  /** One past the highest offset of which it knows anything. */
  get reach(): number {
    let reach = Math.max(
      this.intake.position,
      this.progress.finished.ceiling,
      this.rows.ceiling,
      this.inheritance.range?.belowOffset ?? 0,
    );
    for (const { offset } of this.messages.unread) reach = Math.max(reach, offset + 1);
    return reach;
  }

  /** Whether it gives no lease until it has read the messages that are leased under a looser `ordering`. */
  hasUnknownKeys(nowMs: number): boolean {
    return this.inheritance.hasUnknownKeys(this.intake.position, nowMs);
  }

  /** Whether the next message to be read, or a later one below `endOffset`, may be free to go, as far as is known. */
  mayUnreadBeFree(endOffset: number, nowMs: number): boolean {
    const { position } = this.intake;
    // Under an order, what is unread may all wait behind what is open.
    if (this.ordering !== "none" && position > this.progress.floor) return false;
    const end = this.ordering === "none" ? Math.max(endOffset, position + 1) : position + 1;
    return this.inheritance.firstFree(position, nowMs) < end;
  }

  /** Whether it may give leases. */
  serve(isServing: boolean): void {
    this.isServing = isServing;
    if (isServing) this.events.mayLease();
  }

  /** Lets any offset start, since the state topic takes what the checkpoint has no room for. */
  liftLimit(): void {
    this.own.progress.liftLimit();
    this.events.mayLease();
  }

  /** Goes back to the checkpoint's limit, if its finishes fit in `roomBytes` whatever becomes of those that have started. */
  fitInto(roomBytes: number): boolean {
    const fits = this.own.progress.fitInto(roomBytes, this.startedOffsets());
    if (fits) this.events.mayLease();
    return fits;
  }

  /** Whether it should spill although its state may fit: to start more offsets, or to take less memory. */
  get needsOverflow(): boolean {
    const { progress } = this.own;
    const hasManyGaps = Math.min(progress.gapCount, this.counts.parked) >= MANY_GAPS;
    return progress.hasOverflowed || this.ready.isCheckpointFull || hasManyGaps;
  }

  /** False if it surely has more notes than a checkpoint has room for. */
  get hasFewNotes(): boolean {
    return this.messages.withHistory.size + this.rows.triedCount < MAX_RETRY_NOTES;
  }

  settle(ref: LeaseRef, settlement: Settlement, nowMs: number): Verdict {
    const { leases, heldKeys } = this.own;
    // A later term means that another server has had the partition, and this one has yet to find out.
    if (ref.scope.epoch === this.lineage.epoch && ref.scope.term > this.lineage.term) return "not-owner";
    if (settlement.verb === "extend") return leases.extend(ref, settlement.durationMs, nowMs);
    heldKeys.settled(ref, nowMs);
    return settlement.verb === "ack" ? leases.ack(ref, nowMs) : leases.nack(ref, settlement.nack, nowMs);
  }

  /** Expires the leases and ends the delays that are due. Returns when there is more to do. */
  advance(nowMs: number): number {
    const { delayed } = this.messages;
    const leasesMs = this.own.leases.expireDue(nowMs);
    for (let next = delayed.first; next !== undefined && next.rank <= nowMs; next = delayed.first)
      this.flow.offer(next, nowMs);
    this.rows.advance(nowMs);
    const rangeMs = this.inheritance.range?.untilMs ?? 0;
    const keysMs = this.own.heldKeys.expireDue(nowMs);
    this.events.mayLease();
    return Math.min(
      leasesMs,
      delayed.first?.rank ?? Infinity,
      this.rows.nextDueMs,
      keysMs,
      rangeMs > nowMs ? rangeMs : Infinity,
    );
  }

  /** An operator's word on one message. Returns why it cannot be done, if it cannot. */
  resolve(offset: number, action: Resolution, who: string, nowMs: number): string | undefined {
    const { flow, messages, progress } = this;
    this.runs.open(offset);
    while (offset >= this.intake.position && this.own.unopened.count > 0) this.own.unopened.open(Infinity, nowMs);
    if (progress.finished.has(offset) || this.own.progress.gapEnd(offset) !== undefined)
      return action === "skip" ? undefined : "it is already finished";
    const isUnopened = offset >= this.intake.position && messages.get(offset) === undefined;
    if (isUnopened && !this.inheritance.standsFor(offset, nowMs))
      return "it has not been read yet. Seek passes over messages that have not";
    if (!flow.canAdmit(offset)) return `the checkpoint is full: resolve offset ${progress.floor} first`;
    const message = isUnopened ? this.own.intake.openAhead(offset, nowMs) : flow.find(offset, nowMs);
    if (message === undefined) return "it is not an open message";
    if (message.state.kind === "writing-dead-letter") return "it is being written to the dead-letter topic";
    const isBehind =
      message.state.kind === "parked" ||
      (message.state.kind === "scheduled" && message.line?.isFreeFor(offset) === false);
    if (action === "retry" && isBehind) return "it waits behind an earlier message of its key";
    flow.endLease(message, "lost", nowMs);
    if (action === "skip") {
      flow.finish(offset, nowMs);
      this.counters.outcomes.skipped++;
      return undefined;
    }
    if (action === "retry") {
      this.schedule.waive(message);
      flow.fail(message, message.lastError, TO_WORKER);
    } else flow.fail(message, `dead-lettered by ${who}`, TO_DEAD_LETTER);
    flow.offer(message, nowMs);
    return undefined;
  }

  /** A checkpoint with nothing in it above the committed offset. */
  frame({ wallMs }: Moment): Checkpoint {
    return { ...this.lineage, writtenAtMs: Math.round(wallMs), edges: [this.progress.floor], notes: [] };
  }

  /** With `handOver`, it lists the live leases. */
  snapshot(moment: Moment, handOver: boolean): Checkpoint {
    if (handOver) this.runs.openAll(false);
    return snapshot(
      this.lineage,
      this.ordering,
      this.messages,
      this.rows,
      this.own.progress,
      this.inheritance,
      moment,
      handOver,
    );
  }

  /** Gives its memory back. Returns the holds of its live leases, which the caller must end or take elsewhere. */
  close(): Hold[] {
    this.unopened.withdraw();
    this.runs.openAll(false);
    const holds = this.messages.leased.list().flatMap(({ hold }) => hold ?? []);
    this.isServing = false;
    for (const message of this.messages.values()) this.messages.forget(message);
    this.keys.close();
    this.own.progress.close();
    this.rows.close();
    return holds;
  }

  /** The open offsets that have been admitted, or more. */
  private *startedOffsets(): Generator<number> {
    for (const { offset, state, term } of this.messages.values())
      if (term > 0 || (state.kind !== "fresh" && state.kind !== "parked")) yield offset;
    for (const { offset } of this.rows.inStates(["unread", "delayed", "scheduled", "due"])) yield offset;
    for (const { offset } of this.rows.withAttempts()) yield offset;
    yield* this.runs.offsets();
  }
}

/** What a partition with no checkpoint starts from, in a new epoch. */
export function emptyCheckpoint(epoch: number, topicId: string, offset: number): Checkpoint {
  return { epoch, term: 0, topicId, writtenAtMs: 0, edges: [offset], notes: [] };
}
