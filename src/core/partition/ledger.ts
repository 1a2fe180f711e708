import type { Checkpoint, Lineage } from "../checkpoint/checkpoint.js";
import type { Counters } from "../counters.js";
import type { Hold } from "../lease/hold.js";
import type { LeaseRef } from "../lease/lease-id.js";
import type { Settlement, Verdict } from "../lease/settlement.js";
import { Usage } from "../memory/usage.js";
import type { Moment } from "../moment.js";
import type { PartitionId } from "../partition-id.js";
import type { Ordering } from "../policy.js";
import { type Description, describe, type MessageState, stateOf } from "./description.js";
import { DueDeadLetters } from "./due-dead-letters.js";
import { Flow, type LedgerEvents } from "./flow.js";
import { HeldKeys } from "./held-keys.js";
import { Inheritance } from "./inheritance.js";
import { Intake } from "./intake.js";
import { KeyOrder } from "./key-order.js";
import { Leases } from "./leases.js";
import { TO_DEAD_LETTER, TO_WORKER } from "./open-message.js";
import { OpenMessages } from "./open-messages.js";
import { Payloads } from "./payloads.js";
import { Progress } from "./progress.js";
import { ReadyMessages } from "./ready-messages.js";
import type { Rules } from "./rules.js";
import { snapshot } from "./snapshot.js";

export type Resolution = "retry" | "skip" | "dead-letter";

/** The lowest unfinished message of a partition. */
export interface Oldest extends Description {
  readonly timestampMs: number;
  /** How many messages of its key wait behind it. */
  readonly behind: number;
  readonly refusedWrites: number;
}

/**
 * The open messages of one partition, for one term. Callers name a message by its offset, and each has a part of
 * its own: the reader `intake` and `payloads`, the scheduler `ready`, and the dead-letter writer `deadLetters`.
 *
 * `progress` alone decides what is committed, so a fault in the rest can repeat a message but not lose one.
 */
export class Ledger implements PartitionId {
  readonly topic: string;
  readonly partition: number;
  readonly lineage: Lineage;
  readonly ordering: Ordering;
  readonly intake: Pick<Intake, "position" | "receive" | "skipTo">;
  readonly payloads: Payloads;
  readonly ready: ReadyMessages;
  readonly leases: Pick<Leases, "count" | "adopt" | "expireHeldBy">;
  readonly deadLetters: DueDeadLetters;
  readonly heldKeys: Pick<HeldKeys, "list" | "hold">;
  readonly progress: Pick<Progress, "floor" | "finished" | "backlog" | "worstBytes">;
  readonly usage: Pick<Usage, "addedBytes">;

  private readonly messages: OpenMessages;
  private readonly keys: KeyOrder;
  private readonly flow: Flow;
  private readonly inheritance: Inheritance;
  private readonly own: {
    readonly intake: Intake;
    readonly progress: Progress;
    readonly leases: Leases;
    readonly heldKeys: HeldKeys;
  };
  private isServing = false;

  /** Starts the term after the checkpoint's. It gives no lease until `serve` is called. */
  constructor(
    { topic, partition }: PartitionId,
    from: Checkpoint,
    moment: Moment,
    rules: Rules,
    queueUsage: Usage,
    private readonly counters: Counters,
    private readonly events: LedgerEvents,
  ) {
    const { epoch } = from;
    const scope = { queue: rules.queue, topic, partition, epoch, term: from.term + 1 };
    const ordering = rules.orderingOf(topic);
    const usage = new Usage(queueUsage);
    const messages = new OpenMessages(usage);
    const progress = new Progress(from.edges, usage);
    const keys = new KeyOrder(ordering, usage, epoch);
    const flow = new Flow(messages, progress, keys, rules, events);
    const inheritance = new Inheritance(from, moment, ordering, messages, progress, flow, usage);
    const filter = (): ReturnType<Rules["filterOf"]> => rules.filterOf(topic);
    const intake = new Intake(topic, messages, progress, keys, flow, inheritance, filter, counters, events);
    const isHeldBack = (nowMs: number): boolean => !this.isServing || this.hasUnknownKeys(nowMs);
    const leases = new Leases(scope, messages, progress, flow, intake, inheritance, rules, counters);
    const heldKeys = new HeldKeys(epoch, messages, keys, flow, events);

    this.topic = topic;
    this.partition = partition;
    this.lineage = { epoch, term: scope.term, topicId: from.topicId };
    this.ordering = ordering;
    this.intake = intake;
    this.ready = new ReadyMessages(scope, messages, progress, flow, rules, counters, isHeldBack);
    this.payloads = new Payloads(messages, progress, keys, flow, this.ready, counters, () => intake.position);
    this.leases = leases;
    this.deadLetters = new DueDeadLetters(messages, flow, rules, counters);
    this.heldKeys = heldKeys;
    this.progress = progress;
    this.usage = usage;
    this.messages = messages;
    this.keys = keys;
    this.flow = flow;
    this.inheritance = inheritance;
    this.own = { intake, progress, leases, heldKeys };
  }

  /** How many open messages have a record of their own, and how many wait for a lease's end, a time or a key. */
  get counts(): Readonly<Record<"open" | "leased" | "delayed" | "parked", number>> {
    const { size, leased, delayed, parked } = this.messages;
    return { open: size, leased: leased.size, delayed: delayed.size, parked: Math.max(this.keys.parked, parked.size) };
  }

  /** One past the highest offset of which it knows anything. */
  get reach(): number {
    let reach = Math.max(
      this.intake.position,
      this.progress.finished.ceiling,
      this.inheritance.range?.belowOffset ?? 0,
    );
    for (const { offset } of [...this.messages.unread, ...this.inheritance.notes]) reach = Math.max(reach, offset + 1);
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
    const { leased, delayed } = this.messages;
    this.own.leases.expireDue(nowMs);
    for (let next = delayed.first; next !== undefined && next.rank <= nowMs; next = delayed.first)
      this.flow.offer(next, nowMs);
    const rangeMs = this.inheritance.range?.untilMs ?? 0;
    const keysMs = this.own.heldKeys.expireDue(nowMs);
    this.events.mayLease();
    return Math.min(
      leased.first?.rank ?? Infinity,
      delayed.first?.rank ?? Infinity,
      keysMs,
      rangeMs > nowMs ? rangeMs : Infinity,
    );
  }

  /** An operator's word on one message. Returns why it cannot be done, if it cannot. */
  resolve(offset: number, action: Resolution, who: string, nowMs: number): string | undefined {
    const { flow, messages, progress } = this;
    if (progress.finished.has(offset) || this.own.progress.isGap(offset))
      return action === "skip" ? undefined : "it is already finished";
    const isUnopened = offset >= this.intake.position && messages.get(offset) === undefined;
    if (isUnopened && !this.inheritance.standsFor(offset, nowMs))
      return "it has not been read yet. Seek passes over messages that have not";
    if (!flow.canAdmit(offset)) return `the checkpoint is full: resolve offset ${progress.floor} first`;
    const known = isUnopened ? this.own.intake.openAhead(offset, nowMs) : messages.get(offset);
    if (known?.state.kind === "writing-dead-letter") return "it is being written to the dead-letter topic";
    if (action === "retry" && (known === undefined || known.state.kind === "parked"))
      return "it waits behind an earlier message of its key";
    if (known !== undefined) flow.endLease(known, "lost", nowMs);
    if (action === "skip") {
      flow.finish(offset, nowMs);
      this.counters.outcomes.skipped++;
      return undefined;
    }
    const message = known ?? messages.open(offset);
    if (action === "retry") flow.fail(message, message.lastError, TO_WORKER);
    else flow.fail(message, `dead-lettered by ${who}`, TO_DEAD_LETTER);
    flow.offer(message, nowMs);
    return undefined;
  }

  oldest(nowMs: number): Oldest | undefined {
    const { floor } = this.progress;
    const message =
      this.messages.get(floor) ?? (floor < this.intake.position ? undefined : this.inheritance.preview(floor, nowMs));
    if (message === undefined) return undefined;
    const { timestampMs, line, fate } = message;
    const refusedWrites = fate.kind === "dead-letter" ? fate.refusedWrites : 0;
    return {
      ...describe(this, this.ordering, message, nowMs),
      timestampMs,
      refusedWrites,
      behind: (line?.length ?? 1) - 1,
    };
  }

  /** The first open messages above an offset. */
  list(aboveOffset: number, state: MessageState | undefined, most: number, nowMs: number): Description[] {
    return [...this.messages.values()]
      .filter((message) => message.offset > aboveOffset && (state === undefined || stateOf(message) === state))
      .sort((a, b) => a.offset - b.offset)
      .slice(0, most)
      .map((message) => describe(this, this.ordering, message, nowMs));
  }

  /** With `handOver`, it lists the live leases. */
  snapshot(moment: Moment, handOver: boolean): Checkpoint {
    return snapshot(this.lineage, this.ordering, this.messages, this.own.progress, this.inheritance, moment, handOver);
  }

  /** Gives its memory back. Returns the holds of its live leases, which the caller must end or take elsewhere. */
  close(): Hold[] {
    const holds = this.messages.leased.list().flatMap(({ hold }) => hold ?? []);
    this.isServing = false;
    for (const message of this.messages.values()) this.messages.forget(message);
    this.keys.close();
    this.own.progress.close();
    this.inheritance.notes.close();
    return holds;
  }
}

/** What a partition with no checkpoint starts from, in a new epoch. */
export function emptyCheckpoint(epoch: number, topicId: string, offset: number): Checkpoint {
  return { epoch, term: 0, topicId, writtenAtMs: 0, edges: [offset], notes: [] };
}
