import type { Counters } from "../counters.js";
import { RISKS } from "../lease/hold.js";
import { COST_BYTES } from "../memory/usage.js";
import type { Batch, Message } from "../message.js";
import type { Flow } from "./flow.js";
import type { KeyOrder } from "./key-order.js";
import type { Lane } from "./lane.js";
import type { OpenMessage } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Progress } from "./progress.js";
import type { ReadyMessages } from "./ready-messages.js";

/**
 * Payloads, in the order in which they are dropped. Most leases end in an ack, so theirs are never needed again.
 * `waiting` ones wait for a time, a key, a stream that suits them or room in the checkpoint. `ready` ones are next to go.
 */
export type Tier = "leased" | "waiting" | "ready";

/** What a slab of its own costs a message, beyond its bytes. */
const DETACH_BYTES = 256;
/** Parked messages that have been fetched again ahead of their turn are not shrunk for this long. */
const SPARED_MS = 1000;
const LOADED_BYTES = COST_BYTES.openMessage + COST_BYTES.payload;

/** Drops the payloads of one partition's open messages, and takes them back when they have been fetched again. */
export class Payloads {
  /** How many parked messages could not be shrunk the last time. */
  private uncollapsed = 0;
  private reopenedAtMs = -Infinity;

  constructor(
    private readonly messages: OpenMessages,
    private readonly progress: Progress,
    private readonly keys: KeyOrder,
    private readonly flow: Flow,
    private readonly ready: ReadyMessages,
    private readonly counters: Counters,
    private readonly position: () => number,
  ) {}

  /** Roughly the memory of the messages that can go to any worker, or to the dead-letter topic. */
  get readyBytes(): number {
    const { fresh, ready, awaitingDeadLetter } = this.messages;
    return weigh(fresh) + weigh(ready) + weigh(awaitingDeadLetter);
  }

  /** The same for those that have come back from a wait. */
  get returnedBytes(): number {
    const { ready, awaitingDeadLetter, setAside } = this.messages;
    return RISKS.reduce((sum, risk) => sum + setAside[risk].loadedBytes, weigh(ready) + weigh(awaitingDeadLetter));
  }

  /** And for those that were read and turned out to wait for a key or a stream. Dropping them does not lower all of it. */
  get passedOverBytes(): number {
    const { parked, setAside } = this.messages;
    return parked.loadedBytes + this.keys.parked * LOADED_BYTES + setAside.none.totalBytes;
  }

  /** The lowest offset that cannot go on until its payload has been fetched again. */
  get missingOffset(): number | undefined {
    return this.messages.loading.first?.offset;
  }

  /** The same for the set-aside message that a stream waits for. */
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

  /** Until then `collapseParked` does nothing. */
  get sparedUntilMs(): number {
    return this.reopenedAtMs + SPARED_MS;
  }

  /** Drops payloads of one tier, furthest from their turn first, for as long as `isWanted`. */
  drop(tier: Tier, isWanted: () => boolean, nowMs: number): void {
    const loaded = this.inTier(tier).filter(({ payload }) => payload !== undefined);
    for (const message of loaded.sort((a, b) => b.offset - a.offset)) {
      if (!isWanted()) break;
      this.dropOne(message, nowMs);
    }
    this.flow.tidy(nowMs);
  }

  /** Shrinks parked messages to their offsets. Returns whether there was any. */
  collapseParked(nowMs: number): boolean {
    const { parked } = this.messages;
    const before = parked.size;
    if (nowMs < this.sparedUntilMs) return false;
    if (parked.loadedBytes > 0 || before > this.uncollapsed)
      for (const message of parked.list()) this.dropOne(message, nowMs);
    this.uncollapsed = parked.size;
    return parked.size < before;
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
   * Takes in a batch that was read again from `fromOffset`. With `ahead`, messages that will need their payloads
   * later get them too.
   *
   * @returns how many messages turned out to be gone from the log. They are finished.
   */
  reload({ messages: payloads, nextOffset }: Batch, fromOffset: number, ahead: boolean, nowMs: number): number {
    const { messages } = this;
    const isInRange = ({ offset }: OpenMessage): boolean => offset >= fromOffset && offset < nextOffset;
    for (const payload of payloads) {
      if (payload.offset < fromOffset || payload.offset >= this.position()) continue;
      const message = messages.get(payload.offset);
      if (message === undefined) {
        if (ahead) this.reopenParked(payload, nowMs);
      } else if (message.payload === undefined) {
        const isDue = message.state.kind === "loading" || message === this.missingAwaited;
        if (isDue || (ahead && !message.isLeased)) this.restore(message, payload, nowMs);
      }
    }
    const byOffset = new Map(payloads.map((payload) => [payload.offset, payload]));
    const gone = (message: OpenMessage): number => {
      this.flow.finish(message.offset, nowMs);
      this.counters.outcomes.missed++;
      return 1;
    };
    let count = 0;
    if (this.missingAwaited !== undefined && isInRange(this.missingAwaited)) {
      for (const message of RISKS.flatMap((risk) => messages.setAside[risk].list()))
        if (message.payload === undefined && isInRange(message) && !byOffset.has(message.offset))
          count += gone(message);
    }
    const first = messages.get(fromOffset);
    if (first?.state.kind === "loading" && isInRange(first)) count += gone(first);
    // Finishing one may bring forward the next of its key, which may be gone as well.
    for (let next = messages.loading.first; next !== undefined && isInRange(next); next = messages.loading.first) {
      const payload = byOffset.get(next.offset);
      if (payload === undefined) count += gone(next);
      else this.restore(next, payload, nowMs);
    }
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
    const { leased, parked, delayed, fresh, ready, awaitingDeadLetter, setAside } = this.messages;
    if (tier === "leased") return leased.list();
    const { awaitedOffset, isCheckpointFull } = this.ready;
    const aside = RISKS.flatMap((risk) => setAside[risk].list());
    if (tier === "ready") return [...fresh.list(), ...ready.list(), ...awaitingDeadLetter.list(), ...aside];
    const blocked = isCheckpointFull ? fresh.list() : [];
    return [...parked.list(), ...delayed.list(), ...blocked, ...aside.filter(({ offset }) => offset !== awaitedOffset)];
  }

  private dropOne(message: OpenMessage, nowMs: number): void {
    const { state, line, offset } = message;
    const hasHistory = message.term > 0 || this.messages.withHistory.has(message);
    if (state.kind === "parked" && !hasHistory && line?.head !== offset) {
      this.messages.forget(message);
      return;
    }
    this.messages.setPayload(message, undefined);
    if (state.kind === "ready" || state.kind === "awaiting-dead-letter") this.flow.offer(message, nowMs);
  }

  private restore(message: OpenMessage, payload: Message, nowMs: number): void {
    // An operator can open a message that had shrunk to its offset, and so does not know its key.
    message.line ??= this.keys.find(payload);
    this.messages.setPayload(message, payload);
    if (message.state.kind === "loading" || message.state.kind === "unread") this.flow.offer(message, nowMs);
  }

  private reopenParked(payload: Message, nowMs: number): void {
    const line = this.keys.find(payload);
    if (line === undefined || this.progress.finished.has(payload.offset)) return;
    const message = this.messages.open(payload.offset);
    message.line = line;
    this.reopenedAtMs = nowMs;
    this.restore(message, payload, nowMs);
  }
}

function weigh(lane: Lane): number {
  return lane.loadedBytes + lane.size * LOADED_BYTES;
}
