import { Board } from "../../src/core/board.js";
import type { DecodedCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { LeaseIdReader, type LeaseRef } from "../../src/core/lease/lease-id.js";
import { Stream, type StreamOptions } from "../../src/core/lease/stream.js";
import type { Message } from "../../src/core/message.js";
import { receive } from "../../src/core/partition/intake.js";
import { Ledger } from "../../src/core/partition/ledger.js";
import { restore } from "../../src/core/partition/snapshot.js";
import type { Policy } from "../../src/core/policy.js";
import { Dispatcher } from "../../src/core/scheduling/dispatcher.js";
import { type Nack, Settler } from "../../src/core/scheduling/settler.js";
import { seeded } from "./until.js";

export const POLICY: Policy = {
  ordering: "none",
  leaseMs: 1000,
  maxLeaseMs: 3_600_000,
  maxAttempts: 5,
  backoff: { initialMs: 1000, maxMs: 300_000, multiplier: 2 },
  outageBrake: true,
  rateLimit: 0,
  maxInFlight: 0,
};

const PARTITION = { topic: "t", partition: 0 };

export function message({
  offset = 0,
  key = null,
  value = null,
  headers = [],
}: Partial<Omit<Message, "key">> & { key?: string | null }): Message {
  const made: Message = {
    offset,
    key: key === null ? null : Buffer.from(key),
    value,
    headers,
    timestampMs: 0,
    bytes: 10,
    slab: { bytes: 10, holders: 0, heldBytes: 0 },
    keyText: () => key,
    detach: () => made,
  };
  return made;
}

/** The core alone, with one partition and a clock that the test moves. */
export class Bench {
  nowMs = 0;
  readonly board: Board;
  readonly dispatcher: Dispatcher;
  readonly settler: Settler;
  readonly ledger: Ledger;
  private readonly ids = new LeaseIdReader();

  constructor(policy: Partial<Policy> = {}, from?: DecodedCheckpoint) {
    this.board = new Board("q", { ...POLICY, ...policy });
    this.dispatcher = new Dispatcher(this.board);
    this.settler = new Settler(this.board, this.dispatcher, seeded(1));
    this.ledger = from
      ? this.restore(from, this.board)
      : new Ledger(this.board, PARTITION, { epoch: 7, term: 1, topicId: "AAAA" }, [0]);
  }

  get moment() {
    return { nowMs: this.nowMs, wallMs: this.nowMs + 1e12 };
  }

  restore(stored: DecodedCheckpoint, board = new Board("q", this.board.policy)) {
    if (stored.kind !== "checkpoint") throw new Error(stored.why);
    return restore(board, PARTITION, stored.checkpoint, this.moment);
  }

  connect(options: Partial<StreamOptions> = {}) {
    const stream = new Stream({
      workerId: "",
      maxMessages: 10,
      maxBytes: 1e9,
      leaseMs: 1000,
      limit: Infinity,
      releaseOnDisconnect: false,
      ...options,
    });
    stream.listening = true;
    this.dispatcher.connect(stream);
    this.dispatcher.review(stream);
    return stream;
  }

  arrive(messages: { offset: number; key?: string | null }[]) {
    receive(
      this.ledger,
      { messages: messages.map(message), nextOffset: messages[messages.length - 1].offset + 1 },
      this.moment,
    );
  }

  wait(ms: number) {
    this.nowMs += ms;
    this.settler.advance(this.nowMs);
  }

  /** Dispatches, and takes what this stream was given. */
  leases(stream: Stream) {
    this.dispatcher.review(stream);
    this.dispatcher.dispatch(this.nowMs, Infinity);
    return stream.takeAll().leases;
  }

  ack = (id: string) => this.settler.ack(this.ledger, this.ref(id), this.nowMs);
  nack = (id: string, nack: Nack) => this.settler.nack(this.ledger, this.ref(id), nack, this.nowMs);
  extend = (id: string, ms: number) => this.settler.extend(this.ledger, this.ref(id), ms, this.nowMs);
  private ref = (id: string) => this.ids.read(id) as LeaseRef;
}
