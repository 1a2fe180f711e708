import { create, type MessageInitShape, type MessageShape } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import { ProcessClock } from "./fake-time.js";
import { faultyLog } from "./faulty-log.js";
import { MemoryGauge } from "./judge/memory-gauge.js";
import type { QueueRecord } from "./judge/queue-record.js";
import { serverLogger } from "./server-logger.js";
import type { Stage } from "./stage.js";
import {
  type Clock,
  callWith,
  createServer,
  type GroupListener,
  type MemoryMember,
  type Replica,
  type Surroundings,
  toConnectError,
} from "./sublet.js";

export const SESSION_MS = 1000;
/** How long a server that has lost its membership may go on taking settlements for partitions that have gone. */
const DEPOSED_MS = 1500;
const METHODS = { ...DispatchService.method, ...AdminService.method };
const NEVER = new AbortController().signal;
const GONE = new ConnectError("the connection broke", Code.Unavailable);

export type Method = keyof typeof METHODS;
export type Request<M extends Method> = MessageInitShape<(typeof METHODS)[M]["input"]>;
export type Response<M extends Method> = MessageShape<(typeof METHODS)[M]["output"]>;

interface Membership {
  readonly member: MemoryMember;
  readonly listener: GroupListener;
  readonly queue: QueueRecord | undefined;
  readonly isRebalancing: boolean;
  /** Its partitions at the end of the last rebalance. */
  readonly kept: MemoryMember["owned"];
}

/** The real replica and its API, with a simulated process around them. */
export class SimulatedServer {
  readonly clock: ProcessClock;
  readonly replica: Replica;
  readonly memory: MemoryGauge;
  readonly memberships = new Set<Membership>();
  /** Breaks each worker's stream that it has. */
  readonly streams = new Set<() => void>();
  /** How far it has been given each partition, by TOPIC-NUMBER. */
  readonly positions = new Map<string, number>();
  isStopping = false;
  private readonly api: ReturnType<typeof createServer>;
  private readonly logger: Surroundings["logger"];
  private readonly unanswered = new Set<(error: ConnectError) => void>();

  constructor(
    private readonly stage: Stage,
    readonly address: string,
    readonly name: string,
  ) {
    const { time, chance, judge, network, setup } = stage;
    this.clock = new ProcessClock(time, chance.between(0, 1e6));
    this.logger = serverLogger(stage, name);
    const after: Clock["after"] = (delayMs, action) =>
      this.clock.after(delayMs, () => {
        judge.work.timers++;
        action();
      });
    const surroundings = {
      log: faultyLog(stage, this),
      clock: { nowMs: this.clock.nowMs, wallMs: this.clock.wallMs, after, soon: (action) => void after(0, action) },
      random: chance.random,
      logger: this.logger,
      identity: { replicaId: `${name}-${chance.between(0, 1e9)}`, address, weight: 1 },
    } satisfies Surroundings;
    const dial = network.dial.bind(network, this);
    this.api = createServer(setup.maxBufferBytes, stage.fileQueues, surroundings, dial);
    this.replica = this.api.replica;
    this.memory = new MemoryGauge(this.replica, [surroundings.log, surroundings.clock, this.logger]);
    this.replica.start();
  }

  /** Makes a unary call. It resolves to its error, if it fails. */
  call<M extends Method>(method: M, request: Request<M>, signal = NEVER) {
    return this.answer(
      async () => create(METHODS[method].output, await this.invoke(method, request, signal)) as Response<M>,
    );
  }

  /** Starts a streaming call. Its `next` resolves to a response, to an error, or to undefined at the end. */
  stream<M extends Method>(method: M, request: Request<M>, signal = NEVER) {
    let responses: AsyncIterator<Response<M>> | undefined;
    const next = async (): Promise<Response<M> | undefined> => {
      responses ??= this.invoke(method, request, signal)[Symbol.asyncIterator]();
      return (await responses?.next())?.value;
    };
    return { next: () => this.answer(next) };
  }

  metrics() {
    return this.answer(this.api.metrics);
  }

  crash() {
    this.stage.judge.trace?.(`${this.name} crashes`);
    this.upset(0);
    this.stage.judge.disturb(SESSION_MS);
    this.exit();
  }

  async stop(drainMs = this.stage.chance.between(0, 1500)) {
    const { judge } = this.stage;
    judge.trace?.(`${this.name} starts a clean stop`);
    this.isStopping = true;
    await this.replica.drain(drainMs);
    await this.replica.stop(20_000);
    judge.trace?.(`${this.name} has stopped`);
    judge.disturb(this.memberships.size > 0 ? SESSION_MS : 0);
    this.exit();
  }

  /** Past its session, it wakes believing that it still has its partitions. Its workers give up on it at once. */
  freeze(forMs: number) {
    const { time, judge } = this.stage;
    judge.trace?.(`${this.name} freezes for ${forMs} ms`);
    judge.loseLeases(forMs);
    judge.frozenUntilMs = Math.max(judge.frozenUntilMs, time.nowMs + forMs);
    this.clock.freeze();
    for (const cut of [...this.streams]) cut();
    time.after(forMs, () => this.clock.thaw());
    if (forMs < SESSION_MS) return;
    this.upset(forMs + DEPOSED_MS);
    time.after(SESSION_MS, () => this.evict());
    time.after(forMs + 20, () => this.clock.soon(() => this.rejoin()));
  }

  /** Dropped from its groups while it runs. */
  expire() {
    this.stage.judge.trace?.(`${this.name} loses its memberships`);
    this.upset(DEPOSED_MS);
    this.evict();
    this.clock.after(this.stage.chance.between(0, 300), () => this.rejoin());
  }

  private invoke(method: Method, request: object, signal: AbortSignal) {
    const { input, methodKind } = METHODS[method];
    const message = create(input, request);
    const only = async function* () {
      yield message;
    };
    const handler = this.api.methods[method] as (request: unknown, call: unknown) => never;
    this.stage.judge.work.causes++;
    return handler(methodKind === "bidi_streaming" ? only() : message, callWith(signal)) as Promise<object> &
      AsyncIterable<never>;
  }

  private answer<T>(work: () => Promise<T>) {
    return new Promise<T | ConnectError>((resolve) => {
      if (this.clock.dead) return resolve(GONE);
      const end = (outcome: T | ConnectError) => {
        this.unanswered.delete(end);
        if (outcome instanceof ConnectError && outcome.code === Code.Internal)
          this.stage.judge.fail("bug", `${this.name} answered INTERNAL: ${outcome.message}`);
        resolve(outcome);
      };
      this.unanswered.add(end);
      work().then(end, (error) => end(toConnectError(error, this.logger)));
    });
  }

  private upset(forMs: number) {
    for (const queue of this.stage.judge.queues.values()) queue.upset(this, forMs);
  }

  private evict() {
    for (const { member, queue } of this.memberships) {
      queue?.rebalanced();
      void member.leave();
    }
  }

  private rejoin() {
    for (const { member, listener } of this.memberships) {
      if (this.isStopping || member.isLive || member.wanted.length === 0) continue;
      listener.lost();
      member.subscribe(member.wanted);
    }
  }

  private exit() {
    this.clock.dead = true;
    this.stage.time.after(SESSION_MS, () => this.evict());
    this.stage.network.closeAll(this);
    this.stage.judge.noteControlRead();
    for (const cut of [...this.streams]) cut();
    for (const end of [...this.unanswered]) end(GONE);
  }
}
