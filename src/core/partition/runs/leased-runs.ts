import type { Counters } from "../../counters.js";
import type { Holder } from "../../lease/hold.js";
import type { Taker } from "../../lease/lease.js";
import type { LeaseIdWriter, LeaseScope } from "../../lease/lease-id.js";
import { Run } from "../../lease/run.js";
import { holdOf, type RunPart, RunTable, type RunTerms } from "../../lease/run-table.js";
import { COST_BYTES, type Usage } from "../../memory/usage.js";
import type { Message } from "../../message.js";
import type { Stretch } from "../../records/stretch.js";
import type { Changes } from "../changes.js";
import type { Flow, LedgerEvents } from "../flow.js";
import type { Intake } from "../intake.js";
import type { OpenMessages } from "../open-messages.js";
import type { Progress } from "../progress.js";
import type { Rules } from "../rules.js";
import type { Offer } from "./unopened.js";

/** What is left of a run by then is opened, so that slow jobs keep no whole fetch alive. */
const MAX_RUN_MS = 1000;

interface Terms extends RunTerms {
  readonly stretch: Stretch;
  readonly untilMs: number;
  /** How many of its leases are still in the table. It holds the stretch's slab until there is none. */
  left: number;
}

/**
 * The runs of one partition. A message in a run has no object, and only two futures: it is acked, or it is *opened*,
 * and is from then on like any message with a first lease. Everything but an ack opens it first, so no other rule
 * has to know of runs. It counts in the budget as if it were open, so opening needs no room.
 */
export class LeasedRuns {
  private readonly table = new RunTable<Terms>();
  /** The same for all, so that they open in order, and never longer than any of their leases. */
  private runMs = MAX_RUN_MS;

  constructor(
    private readonly scope: LeaseScope,
    private readonly ids: LeaseIdWriter,
    private readonly messages: OpenMessages,
    private readonly progress: Progress,
    private readonly changes: Changes,
    private readonly flow: Flow,
    private readonly intake: Intake,
    private readonly usage: Usage,
    private readonly rules: Pick<Rules, "finishedRoomBytes" | "noteSuccess" | "wallMs">,
    private readonly counters: Counters,
    private readonly events: LedgerEvents,
  ) {}

  /** How many leases they have. */
  get count(): number {
    return this.table.count;
  }

  *offsets(): Generator<number> {
    for (const { from, to } of this.table.parts) for (let offset = from; offset < to; offset++) yield offset;
  }

  has(offset: number): boolean {
    return this.table.find(offset) !== undefined;
  }

  payloadOf(offset: number): Message | undefined {
    return this.table.find(offset)?.stretch.piece(offset, offset + 1).messages[0];
  }

  /** Leases up to `most` from the position on. The first must fit the stream and the checkpoint. Returns how many. */
  lease({ stretch, sinceMs }: Offer, taker: Taker, most: number, leaseMs: number, nowMs: number): number {
    const { ids, scope, rules } = this;
    const { sizes } = stretch;
    const from = this.intake.position;
    let count = most;
    while (count > 1 && !taker.canTakeRun(count, sizes.between(from, from + count), ids.maxLength + scope.topic.length))
      count >>= 1;
    const to = this.progress.admitFrom(from, from + count, rules.finishedRoomBytes);
    count = to - from;
    this.intake.passOver(to);
    const untilMs = nowMs + leaseMs;
    const terms = { holder: taker, ids, sizes, sinceMs: Math.floor(nowMs), stretch, untilMs, left: count };
    this.table.add(terms, from, to);
    this.usage.keep(count * COST_BYTES.openMessage);
    this.usage.hold({ slab: stretch.slab, bytes: 0 });
    stretch.slab.retain();
    this.runMs = Math.min(this.runMs, leaseMs);
    this.events.dueAt(terms.sinceMs + this.runMs);

    const { inKafka, inBuffer } = this.counters.timings;
    const timestampMs = stretch.timestampMs(from);
    if (timestampMs >= 0) inKafka.observe(Math.max(0, rules.wallMs - timestampMs), count);
    inBuffer.observe(nowMs - sinceMs, count);
    taker.give(new Run(ids, scope.topic, scope.partition, stretch, from, to, leaseMs), holdOf(terms, from, to));
    return count;
  }

  /** Finishes what the runs have from `from` up to `to`. Returns how many that was. */
  ack(from: number, to: number, nowMs: number): number {
    const { outcomes, timings } = this.counters;
    let acked = 0;
    for (const part of this.table.take(from, to)) {
      const count = part.to - part.from;
      this.progress.finishAll(part.from, part.to);
      holdOf(part.terms, part.from, part.to).end("settled", nowMs);
      timings.atWorker.observe(nowMs - part.terms.sinceMs, count);
      acked += count;
      this.forget(part);
    }
    if (acked === 0) return 0;
    timings.attempts.observe(1, acked);
    outcomes.acked += acked;
    this.rules.noteSuccess(acked);
    this.events.changed();
    this.events.mayLease();
    return acked;
  }

  /** If it is in a run. */
  open(offset: number): void {
    if (this.count > 0) this.openBetween(offset, offset + 1, true);
  }

  openAll(withPayloads: boolean): void {
    this.openBetween(0, Infinity, withPayloads);
  }

  openHeldBy(holder: Holder): void {
    for (const { from, to } of this.table.parts.filter(({ terms }) => terms.holder === holder))
      this.openBetween(from, to, true);
  }

  /** Opens those that are old enough. Returns when the next is. */
  openDue(nowMs: number): number {
    // The rows are in order of age too.
    const young = this.table.parts.find(({ terms }) => terms.sinceMs + this.runMs > nowMs);
    if (this.count > 0) this.openBetween(0, young?.from ?? Infinity, true);
    return young === undefined ? Infinity : young.terms.sinceMs + this.runMs;
  }

  /** For a part that has been taken from the table, once its records are not needed any more. */
  private forget({ terms, from, to }: RunPart<Terms>): void {
    const { slab } = terms.stretch;
    this.usage.keep((from - to) * COST_BYTES.openMessage);
    terms.left -= to - from;
    if (terms.left > 0) return;
    this.usage.drop({ slab, bytes: 0 });
    slab.release();
  }

  private openBetween(first: number, end: number, withPayloads: boolean): void {
    for (const part of this.table.take(first, end)) {
      const { terms, from, to } = part;
      this.changes.add(from, to);
      for (let offset = from; offset < to; ) {
        const payloads = withPayloads ? terms.stretch.piece(offset, to).messages : terms.stretch.view(offset, to);
        for (const payload of payloads) this.openOne(terms, payload, withPayloads);
        offset += payloads.length;
      }
      this.forget(part);
    }
  }

  private openOne(terms: Terms, payload: Message, keepsPayload: boolean): void {
    const { offset } = payload;
    const message = this.messages.open(offset);
    message.timing = "due";
    message.attempts = 1;
    message.term = this.scope.term;
    message.serial = 1;
    message.sinceMs = terms.sinceMs;
    this.messages.setPayload(message, payload);
    if (!keepsPayload) this.messages.setPayload(message, undefined);
    this.flow.lease(message, { kind: "leased", hold: holdOf(terms, offset, offset + 1) }, terms.untilMs);
  }
}
