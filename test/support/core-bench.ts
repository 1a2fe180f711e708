import type { DecodedCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { Counters } from "../../src/core/counters.js";
import { leasesOf } from "../../src/core/lease/lease.js";
import { LeaseIdReader, type LeaseRef } from "../../src/core/lease/lease-id.js";
import type { Nack } from "../../src/core/lease/settlement.js";
import { Usage } from "../../src/core/memory/usage.js";
import type { Message } from "../../src/core/message.js";
import { emptyCheckpoint, type Ledger } from "../../src/core/partition/ledger.js";
import { Ledgers } from "../../src/core/partition/ledgers.js";
import { Rules } from "../../src/core/partition/rules.js";
import type { Policy } from "../../src/core/policy.js";
import { NO_ROOM, Scheduler, type Situation } from "../../src/core/scheduling/scheduler.js";
import type { StreamOptions, WorkerStream } from "../../src/core/scheduling/worker-stream.js";
import { seeded } from "./until.js";

export const POLICY: Policy = {
  ordering: "none",
  delayMs: 0,
  leaseMs: 1000,
  maxLeaseMs: 3_600_000,
  maxAttempts: 5,
  backoff: { initialMs: 1000, maxMs: 300_000, multiplier: 2 },
  outageBrake: true,
  rateLimit: 0,
  maxInFlight: 0,
};

export function message({
  offset = 0,
  key = null,
  value = null,
  headers = [],
  bytes = 10,
}: Partial<Omit<Message, "key">> & { key?: string | null }): Message {
  const made: Message = {
    offset,
    key: key === null ? null : Buffer.from(key),
    value,
    headers,
    timestampMs: 0,
    bytes,
    slab: { bytes, holders: 0, heldBytes: 0 },
    keyText: () => key,
    lastHeader: (name) => headers.findLast((header) => header.key === name)?.value,
    detach: () => made,
  };
  return made;
}

/** The core alone, with one partition and a clock that the test moves. */
export class Bench {
  nowMs = 0;
  readonly usage = new Usage();
  readonly ledgers: Ledgers;
  readonly scheduler: Scheduler;
  readonly ledger: Ledger;
  readonly undecoded = {
    readyEstimate: 0,
    topUp() {},
    leased(count: number) {
      this.readyEstimate -= count;
    },
  };
  private readonly ids = new LeaseIdReader();

  constructor(policy: Partial<Policy> = {}, from?: DecodedCheckpoint) {
    if (from?.kind === "unusable") throw new Error(from.why);
    this.ledgers = new Ledgers(new Rules("q", { ...POLICY, ...policy }, seeded(1)), this.usage, new Counters());
    this.scheduler = new Scheduler(this.ledgers, this.undecoded);
    this.ledger = this.open(0, from?.checkpoint);
  }

  get moment() {
    return { nowMs: this.nowMs, wallMs: this.nowMs + 1e12 };
  }

  open(partition: number, from = emptyCheckpoint(7, "AAAA", 0)) {
    const id = { topic: "t", partition };
    const ledger = this.ledgers.open(id, this.ledgers.recover(id, from, this.moment), this.nowMs);
    ledger.serve(true);
    return ledger;
  }

  connect(options: Partial<StreamOptions> = {}) {
    const defaults = { workerId: "", maxMessages: 10, maxBytes: 1e9, leaseMs: 1000, limit: Infinity };
    const stream = this.scheduler.connect(
      { ...defaults, releaseOnDisconnect: false, ...options },
      { isStopping: () => false, hasNews() {} },
    );
    stream.listen(true);
    return stream;
  }

  arrive(messages: { offset: number; key?: string | null; bytes?: number }[], ledger = this.ledger) {
    const nextOffset = (messages.at(-1)?.offset ?? -1) + 1;
    ledger.intake.receive({ messages: messages.map(message), nextOffset }, this.moment);
  }

  wait(ms: number) {
    this.nowMs += ms;
    this.ledgers.advance(this.nowMs);
  }

  plan(situation: Partial<Situation> = {}) {
    const alone = {
      mayLease: true,
      permits: Infinity,
      limit: undefined,
      owners: [],
      remoteWorkers: 0,
      remoteRoom: NO_ROOM,
    } as const;
    return this.scheduler.plan(this.nowMs, { ...alone, ...situation });
  }

  /** Takes turns until there is no more to give, and takes what this stream was given. */
  leases(stream: WorkerStream) {
    while (this.plan().nextMs <= this.nowMs);
    const leases = [];
    while (stream.hasNews) leases.push(...leasesOf(stream.takeDelivery().grants));
    stream.listen(true);
    return leases;
  }

  ack = (id: string) => this.ledger.settle(this.ref(id), { verb: "ack", waitForCommit: false }, this.nowMs);
  nack = (id: string, nack: Nack) => this.ledger.settle(this.ref(id), { verb: "nack", nack }, this.nowMs);
  extend = (id: string, durationMs: number) =>
    this.ledger.settle(this.ref(id), { verb: "extend", durationMs }, this.nowMs);
  private ref = (id: string) => this.ids.read(id) as LeaseRef;
}
