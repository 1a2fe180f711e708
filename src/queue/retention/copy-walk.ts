import type { Message } from "../../core/message.js";
import type { Reader, ReadResult } from "../../log/log.js";
import { asLogError, LogError, NewLeader } from "../../log/log-error.js";
import { readOnce } from "../../log/scan.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import { type Copies, originOf } from "./copies.js";

/** Other work gets a turn after this many open messages. */
const STEP_MESSAGES = 20_000;
const MAX_WANTED = 2000;
/** An old message that is to wait this long need not first show that it stays. */
const SHORT_WAIT_MS = 10_000;

/** One pass over some of a partition's open messages, in steps, for those that need a copy and have none. */
export class CopyWalk {
  /** How many open messages it has looked at. */
  visited = 0;
  /** The first whose copy has failed. */
  failure: OwnedPartition["exposure"]["uncopied"];
  /** How many it has found that retention has removed already. */
  gone = 0;
  private next: number;
  private readonly end: number;
  /** Where the partition starts, once a read has been refused. */
  private startOffset = 0;

  constructor(
    private readonly context: QueueContext,
    private readonly copies: Copies,
    readonly owned: OwnedPartition,
    /** Offsets that are not tried again for now. */
    private readonly passed: ReadonlyMap<number, unknown>,
  ) {
    [this.next, this.end] = owned.ledger.stayers.longWaits.take();
  }

  get isDone(): boolean {
    return this.next >= this.end;
  }

  /** The next messages to copy, of about `maxBytes` at most. If it fails, the walk is over. */
  async step(reader: () => Reader, maxBytes: number): Promise<Message[]> {
    const { owned } = this;
    const { wanted, nextOffset } = this.find();
    const [first] = wanted;
    if (first === undefined) {
      this.next = nextOffset;
      return [];
    }
    try {
      if (!owned.exposure.knowsCopies) {
        await this.copies.learn(owned);
        if (owned.exposure.knowsCopies) return [];
      }
      const { stayers } = owned.ledger;
      // In a new epoch, an earlier copy has to do for a message that the topic no longer has.
      const isKept = (offset: number): boolean => this.copies.next(owned, offset) === offset;
      const isReadable = (offset: number): boolean => offset >= this.startOffset;
      const read =
        stayers.payloadOf(first) === undefined && isReadable(first)
          ? await this.read(reader(), first, maxBytes)
          : undefined;
      const found: Message[] = [];
      let bytes = 0;
      this.next = nextOffset;
      for (const offset of wanted) {
        const message = stayers.payloadOf(offset) ?? read?.messages.get(offset);
        // One that a read has passed is gone already, which shows when its turn comes.
        if (bytes >= maxBytes || (message === undefined && isReadable(offset) && offset >= (read?.nextOffset ?? 0))) {
          this.next = offset;
          break;
        }
        if (message === undefined && !isReadable(offset) && !isKept(offset)) this.gone++;
        if (message === undefined) continue;
        found.push(message);
        bytes += message.bytes;
      }
      return found;
    } catch (error) {
      this.fail(first, asLogError(error));
      return [];
    }
  }

  /** It ends the walk. */
  fail(offset: number, error: LogError): void {
    if (offset < (this.failure?.offset ?? Infinity)) this.failure = { offset, error };
    this.next = Infinity;
  }

  private find(): { wanted: number[]; nextOffset: number } {
    const { ledger, exposure } = this.owned;
    const { stayers } = ledger;
    const { oldBelow, stayingBelow, knowsCopies } = exposure;
    const index = knowsCopies ? this.copies.indexOf(this.owned) : undefined;
    const origin = originOf(this.owned);
    const wanted: number[] = [];
    const lastVisit = this.visited + STEP_MESSAGES;
    const nextOffset = stayers.walk(this.next, this.context.clock.nowMs(), (offset, waitMs) => {
      if (offset >= this.end || this.visited >= lastVisit || wanted.length >= MAX_WANTED) return false;
      this.visited++;
      const stays = offset < oldBelow && (offset < stayingBelow || waitMs >= SHORT_WAIT_MS);
      if ((stays || waitMs >= stayers.longWaits.leastMs) && !index?.has(offset, origin) && !this.passed.has(offset))
        wanted.push(offset);
      return true;
    });
    return { wanted, nextOffset };
  }

  /** Undefined if retention has removed the offset. */
  private async read(
    reader: Reader,
    offset: number,
    maxBytes: number,
  ): Promise<{ messages: Map<number, Message>; nextOffset: number } | undefined> {
    const { context, owned } = this;
    const { topic, partition, leaderEpoch } = owned;
    const request = { topic, partition, offset, maxBytes, leaderEpoch };
    let keptBelow = Infinity;
    let result: ReadResult;
    try {
      result = await readOnce(context, reader, request).catch((error: unknown) => {
        if (!(error instanceof NewLeader) || error.keptBelow <= offset) throw error;
        keptBelow = error.keptBelow;
        return readOnce(context, reader, { ...request, leaderEpoch: error.leaderEpoch });
      });
    } catch (error) {
      const [start] =
        asLogError(error).kind === "out-of-range" ? await context.log.findOffsets([owned], "earliest") : [];
      if (typeof start !== "number" || start <= offset) throw error;
      this.startOffset = start;
      return undefined;
    }
    const messages = new Map<number, Message>();
    let nextOffset = offset;
    for (const piece of result.pieces) {
      for (const message of piece.messages) if (message.offset < keptBelow) messages.set(message.offset, message);
      nextOffset = Math.min(keptBelow, piece.nextOffset);
    }
    if (nextOffset <= offset) throw new LogError("unreachable", `the leader of ${owned.name} is catching up`);
    return { messages, nextOffset };
  }
}
