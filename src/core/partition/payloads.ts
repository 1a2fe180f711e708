import type { Counters } from "../counters.js";
import { RISKS } from "../lease/hold.js";
import { COST_BYTES } from "../memory/usage.js";
import type { Batch, Message } from "../message.js";
import type { Flow } from "./flow.js";
import type { KeyOrder } from "./key-order.js";
import type { Lane, SizedLane } from "./lane.js";
import { LinePlaces } from "./line-places.js";
import type { OpenMessage } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { ReadyMessages } from "./ready-messages.js";
import type { Row } from "./rows/row.js";
import type { Rows } from "./rows/rows.js";
import type { Rules } from "./rules.js";
import type { LeasedRuns } from "./runs/leased-runs.js";
import type { Prefetch } from "./schedule/prefetch.js";
import type { Shrinker } from "./shrinker.js";

/**
 * Payloads, in the order in which they are dropped. Most leases end in an ack, so theirs are never needed again.
 * `waiting` ones wait for a time, a key, a stream that suits them or room in the checkpoint. `ready` ones are next to go.
 */
export type Tier = "leased" | "waiting" | "ready";

/** What a slab of its own costs a message, beyond its bytes. */
const DETACH_BYTES = 256;
/** Waiting messages are visited again only once there are this many times as many as could not be shrunk. */
const UNSHRUNK_GROWTH = 1.25;
/** A row that is due this soon gets its payload when a read passes it, so that scattered retries share reads. */
const SOON_MS = 10_000;
const NEAR_OFFSETS = 4096;
/** Few messages take less than this in the log. */
const SMALL_MESSAGE_BYTES = 32;
/** Decoding this much costs about as much as another read. */
const LONE_BYTES = 128 * 1024;
const LOADED_BYTES = COST_BYTES.openMessage + COST_BYTES.payload;

/** Suspects may have to go one at a time, so no read is made for those that are rows while this much of their risk is set aside. */
export interface SuspectLimit {
  readonly count: number;
  readonly bytes: number;
  /** This many may leave the rows, whatever their size. It is never above `count`. */
  readonly least: number;
}

/** What a batch that is read again may take. */
export interface Room {
  /** Whether rows that are due may become messages. */
  readonly forDueRows: boolean;
  /** Whether messages that will need their payloads later get them too. */
  readonly forPayloads: boolean;
  /** For rows that will be due soon. The lines that move share it among them. */
  readonly aheadBytes: number;
}

/** Drops the payloads of one partition's open messages, and takes them back when they have been fetched again. */
export class Payloads {
  /** Set by the reader, as it follows from the queue's share. */
  suspectLimit: SuspectLimit = { count: 1, bytes: 0, least: 1 };
  /** How many waiting messages could not be shrunk the last time. */
  private unshrunk = 0;
  /** Due rows are fetched from the first of these up to the second, and then from the bottom, so each gets its turn. */
  private sweptBelow = 0;
  private sweepEnd = 0;
  /** Where the highest read for dropped payloads has ended, and about how large the messages of the last were. */
  private reloadedBelow = 0;
  private messageBytes = 0;
  private readonly places: LinePlaces;

  constructor(
    private readonly messages: OpenMessages,
    private readonly runs: Pick<LeasedRuns, "count" | "openAll">,
    private readonly rows: Rows,
    private readonly shrinker: Shrinker,
    private readonly keys: Pick<KeyOrder, "find" | "movesApart">,
    private readonly flow: Flow,
    private readonly ready: ReadyMessages,
    private readonly prefetch: Prefetch,
    private readonly rules: Pick<Rules, "lastAttempt">,
    private readonly counters: Counters,
    private readonly position: () => number,
  ) {
    this.places = new LinePlaces(messages, rows, keys, ready);
  }

  /** Roughly the memory of the messages that can go to any worker, or to the dead-letter topic. */
  get readyBytes(): number {
    const { fresh, ready, awaitingDeadLetter } = this.messages;
    return weigh(fresh) + weigh(ready) + weigh(awaitingDeadLetter);
  }

  /** The same for those that have come back from a wait. */
  get returnedPlainBytes(): number {
    return weigh(this.messages.ready) + weigh(this.messages.awaitingDeadLetter);
  }

  /** That, and the payloads that are set aside. */
  get returnedBytes(): number {
    return RISKS.reduce((sum, risk) => sum + this.messages.setAside[risk].loadedBytes, this.returnedPlainBytes);
  }

  /** And for those that were read and turned out to wait for a key or a stream. Dropping them does not lower all of it. */
  get passedOverBytes(): number {
    const { parked, setAside } = this.messages;
    return parked.loadedBytes + (parked.size + this.rows.counts.parked) * LOADED_BYTES + setAside.none.totalBytes;
  }

  /** The next offset that cannot go on until its payload has been fetched again. */
  get missingOffset(): number | undefined {
    const { rows } = this;
    const loading = this.missingOpenOffset;
    if (rows.counts.due === 0) return loading;
    const suspectsBelow = this.suspectsBelow(this.suspectLimit.least);
    if (rows.nextDue(this.sweptBelow, suspectsBelow) >= this.sweepEnd) {
      this.sweptBelow = 0;
      this.sweepEnd = rows.ceiling;
    }
    const offset = Math.min(loading ?? Infinity, rows.nextDue(this.sweptBelow, suspectsBelow));
    return offset === Infinity ? undefined : offset;
  }

  /** The same, but not a row. */
  get missingOpenOffset(): number | undefined {
    return this.messages.loading.first?.offset;
  }

  /** Where to read for a parked row whose turn is near, with a read of `fetchBytes`. */
  upcomingOffset(fetchBytes: number): number | undefined {
    const { flow } = this;
    if (flow.upcomingOffset !== undefined && this.rows.stateOf(flow.upcomingOffset) !== "parked")
      flow.upcomingOffset = undefined;
    if (flow.upcomingOffset === undefined) return undefined;
    // A read that started at this row would leave out other keys' rows just before it, and each would need its own.
    const gap = flow.upcomingOffset - this.reloadedBelow;
    const isNear = gap > 0 && gap <= NEAR_OFFSETS && gap * this.messageBytes <= fetchBytes;
    return isNear ? this.rows.next(this.reloadedBelow) : flow.upcomingOffset;
  }

  /** Where to read for scheduled rows that are nearly due, if they may take `aheadBytes` together. */
  prefetchOffset(aheadBytes: number, nowMs: number): number | undefined {
    const { scheduled } = this.messages;
    const most = Math.min(
      aheadBytes / LOADED_BYTES - scheduled.size,
      (aheadBytes - scheduled.loadedBytes) / (this.messageBytes + 1),
    );
    return this.prefetch.offset(most, nowMs);
  }

  /**
   * How many messages have left the rows, and cannot be shrunk again until a worker or Kafka has dealt with them.
   * The suspects that a partition looks past have a limit of their own, and do not count.
   */
  get busyCount(): number {
    const { leased, setAside, deadLetters } = this.messages;
    const beyond = ({ size }: SizedLane): number => Math.max(0, size - this.suspectLimit.count);
    const suspects = beyond(setAside.suspect) + beyond(setAside["last-attempt"]);
    return leased.size + this.runs.count + setAside.none.size + suspects + deadLetters.size;
  }

  /** Like `missingOffset`, for the set-aside message that a stream waits for. */
  get missingAwaitedOffset(): number | undefined {
    return this.missingAwaited?.offset;
  }

  /** And for any one dead letter. */
  get missingDeadLetterOffset(): number | undefined {
    return this.messages.loading.size === 0 ? undefined : this.findDeadLetter("loading")?.offset;
  }

  get hasUnreadDeadLetter(): boolean {
    return this.messages.firstUnread !== undefined && this.findDeadLetter("unread") !== undefined;
  }

  /** Whether the next message that may want its payload back lies too far above an offset to share a read of `fetchBytes`. */
  isLone(offset: number, fetchBytes: number): boolean {
    const { rows } = this;
    if (this.messages.loading.size > 1) return false;
    const { scheduled, due } = rows.counts;
    if (scheduled === 0 || scheduled + due < rows.size)
      return (rows.next(offset + 1) - offset) * SMALL_MESSAGE_BYTES > fetchBytes;
    const next = Math.min(rows.nextDue(offset + 1, Infinity), this.prefetch.firstWanted(offset + 1));
    return (next - offset) * Math.max(SMALL_MESSAGE_BYTES, this.messageBytes) > Math.min(fetchBytes, LONE_BYTES);
  }

  /** Drops payloads of one tier, furthest from their turn first, for as long as `isWanted`. */
  drop(tier: Tier, isWanted: () => boolean, nowMs: number): void {
    if (tier === "leased") this.runs.openAll(false);
    const loaded = this.inTier(tier).filter(({ payload }) => payload !== undefined);
    for (const message of loaded.sort((a, b) => b.offset - a.offset)) {
      if (!isWanted()) break;
      this.dropOne(message, nowMs);
    }
    this.flow.tidy(nowMs);
  }

  /**
   * Shrinks to rows the messages that wait for a key, a time or their payload. It spares `aheadBytes` of those whose
   * turn is near. Returns whether there was any.
   */
  shrinkWaiting(aheadBytes: number): boolean {
    const { parked, delayed, scheduled, loading } = this.messages;
    const lanes = [parked, delayed, scheduled, loading];
    const count = (): number => lanes.reduce((sum, { size }) => sum + size, 0);
    const before = count();
    this.unshrunk = Math.min(this.unshrunk, before);
    if (before <= this.unshrunk * UNSHRUNK_GROWTH) return false;
    const total = aheadBytes / LOADED_BYTES;
    const least = Math.floor(this.places.equalPart(total));
    let left = total;
    for (const message of scheduled.list().sort((a, b) => a.rank - b.rank)) {
      if (left >= 1 && message.rank <= this.prefetch.horizonMs) left--;
      else this.shrinker.shrink(message);
    }
    const waiting = [parked, delayed, loading].flatMap((lane) => lane.list()).sort((a, b) => a.offset - b.offset);
    for (const message of waiting) {
      const { state, line, offset } = message;
      if (left >= 1 && state.kind === "parked" && this.places.isNear(line, offset, total, least)) left--;
      else this.shrinker.shrink(message);
    }
    this.unshrunk = count();
    return this.unshrunk < before;
  }

  /** Copies messages out of slabs that they would otherwise keep alive nearly empty. */
  compact(): void {
    for (const message of this.messages.values()) {
      const { payload } = message;
      if (payload === undefined || message.state.kind === "writing-dead-letter") continue;
      const { slab } = payload;
      if ((slab.heldBytes + slab.holders * DETACH_BYTES) * 2 < slab.bytes)
        this.messages.setPayload(message, payload.detach());
    }
  }

  /**
   * Takes in a batch that was read again from `fromOffset`.
   *
   * @returns how many messages turned out to be gone from the log. They are finished.
   */
  reload({ messages: payloads, nextOffset }: Batch, fromOffset: number, room: Room, nowMs: number): number {
    const { messages, rows, flow } = this;
    const total = room.aheadBytes / LOADED_BYTES;
    const places = Math.ceil(this.places.equalPart(total));
    flow.noteReadAhead(places);
    this.reloadedBelow = Math.max(this.reloadedBelow, nextOffset);
    if (payloads.length > 0) this.messageBytes = payloads.reduce((sum, { bytes }) => sum + bytes, 0) / payloads.length;
    const mostSuspects = Math.max(this.suspectLimit.least, total / 4);
    const nextDue = (from: number): number =>
      room.forDueRows ? rows.nextDue(from, this.suspectsBelow(mostSuspects)) : Infinity;
    const isInRange = ({ offset }: OpenMessage): boolean => offset >= fromOffset && offset < nextOffset;
    if (flow.upcomingOffset !== undefined && flow.upcomingOffset >= fromOffset && flow.upcomingOffset < nextOffset)
      flow.upcomingOffset = undefined;
    this.prefetch.noteRead(fromOffset, nextOffset);
    let nextRow = rows.next(fromOffset);
    for (const payload of payloads) {
      const { offset } = payload;
      if (offset < fromOffset || offset >= this.position()) continue;
      if (nextRow < offset) nextRow = rows.next(offset);
      const message = nextRow === offset ? undefined : messages.get(offset);
      if (nextRow === offset) {
        const row = rows.get(offset) as Row;
        if (!this.isWanted(row, room, places, mostSuspects, nowMs)) continue;
        // It may wait for a minute, and must not keep its neighbours in memory for that long.
        const own = row.state === "scheduled" ? payload.detach() : payload;
        this.restore(flow.find(offset, nowMs) as OpenMessage, own, nowMs);
      } else if (message !== undefined && message.payload === undefined) {
        const isDue = message.state.kind === "loading" || message === this.missingAwaited;
        if (isDue || (room.forPayloads && !message.isLeased && message.state.kind !== "scheduled"))
          this.restore(message, payload, nowMs);
      }
    }
    const payloadAt = (offset: number): Message | undefined => payloads.find((payload) => payload.offset === offset);
    const gone = (message: OpenMessage): number => {
      this.flow.finish(message.offset, nowMs);
      this.counters.outcomes.missed++;
      return 1;
    };
    let count = 0;
    if (this.missingAwaited !== undefined && isInRange(this.missingAwaited)) {
      for (const message of RISKS.flatMap((risk) => messages.setAside[risk].list()))
        if (message.payload === undefined && isInRange(message) && payloadAt(message.offset) === undefined)
          count += gone(message);
    }
    const first = messages.get(fromOffset);
    if (first?.state.kind === "loading" && isInRange(first)) count += gone(first);
    // Finishing one may bring forward the next of its key, which may be gone as well.
    for (;;) {
      const loading = messages.loading.first;
      const offset = loading !== undefined && isInRange(loading) ? loading.offset : nextDue(fromOffset);
      if (offset >= nextOffset) break;
      const message = flow.find(offset, nowMs) as OpenMessage;
      const payload = payloadAt(offset);
      if (payload !== undefined) this.restore(message, payload, nowMs);
      else if (message.state.kind === "loading") count += gone(message);
    }
    if (room.forDueRows && this.sweptBelow <= nextOffset && nextDue(this.sweptBelow) >= nextOffset)
      this.sweptBelow = nextOffset;
    return count;
  }

  private findDeadLetter(kind: "loading" | "unread"): OpenMessage | undefined {
    for (const message of this.messages.deadLetters) if (message.state.kind === kind) return message;
    return undefined;
  }

  private get missingAwaited(): OpenMessage | undefined {
    const offset = this.ready.awaitedOffset;
    const message = offset === undefined ? undefined : this.messages.get(offset);
    return message?.payload === undefined ? message : undefined;
  }

  private inTier(tier: Tier): OpenMessage[] {
    const { leased, parked, delayed, scheduled, fresh, ready, awaitingDeadLetter, setAside } = this.messages;
    if (tier === "leased") return leased.list();
    const { awaitedOffset, isCheckpointFull } = this.ready;
    const aside = RISKS.flatMap((risk) => setAside[risk].list());
    if (tier === "ready") return [...fresh.list(), ...ready.list(), ...awaitingDeadLetter.list(), ...aside];
    const blocked = isCheckpointFull ? fresh.list() : [];
    return [
      ...parked.list(),
      ...delayed.list(),
      ...scheduled.list(),
      ...blocked,
      ...aside.filter(({ offset }) => offset !== awaitedOffset),
    ];
  }

  private dropOne(message: OpenMessage, nowMs: number): void {
    const { state } = message;
    if (this.shrinker.shrink(message)) return;
    this.messages.setPayload(message, undefined);
    if (state.kind === "ready" || state.kind === "awaiting-dead-letter") this.flow.offer(message, nowMs);
  }

  private restore(message: OpenMessage, payload: Message, nowMs: number): void {
    this.messages.setPayload(message, payload);
    if (message.state.kind === "loading" || message.state.kind === "unread") this.flow.offer(message, nowMs);
  }

  /** Suspects with fewer attempts than this may leave the rows. Whatever the limit, `least` of each risk may be set aside. */
  private suspectsBelow(least: number): number {
    const { setAside } = this.messages;
    const { count, bytes } = this.suspectLimit;
    const isFull = ({ size, totalBytes }: SizedLane): boolean =>
      size >= least && (size >= count || totalBytes >= bytes);
    if (isFull(setAside.suspect)) return 0;
    return isFull(setAside["last-attempt"]) ? this.rules.lastAttempt - 1 : Infinity;
  }

  private isWanted(row: Row, room: Room, places: number, mostSuspects: number, nowMs: number): boolean {
    if (row.hasExpired && row.attempts >= this.suspectsBelow(mostSuspects)) return false;
    if (row.state === "due") return room.forDueRows;
    if (room.aheadBytes === 0) return false;
    if (row.state === "scheduled")
      return this.prefetch.wants(row.scheduledAtMs) && this.messages.scheduled.size < room.aheadBytes / LOADED_BYTES;
    if (row.state === "parked")
      return this.places.isNear(this.keys.find(row.keyHash), row.offset, room.aheadBytes / LOADED_BYTES, places);
    return row.dueAtMs <= nowMs + SOON_MS && !row.hasExpired;
  }
}

function weigh(lane: Lane): number {
  return lane.loadedBytes + lane.size * LOADED_BYTES;
}
