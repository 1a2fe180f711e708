import { Board } from "../core/board.js";
import { Stream, type StreamOptions } from "../core/lease/stream.js";
import { Dispatcher } from "../core/scheduling/dispatcher.js";
import { Settler } from "../core/scheduling/settler.js";
import { type Cancel, type Clock, within } from "../log/clock.js";
import { partitionsOfMember } from "../log/log.js";
import { Problems } from "../log/problems.js";
import type { Surroundings } from "../log/surroundings.js";
import { DeadLetterWriter } from "./dead-letters/dead-letter-writer.js";
import { Committer } from "./ownership/committer.js";
import { ControlGate } from "./ownership/control-gate.js";
import { KnownCommits } from "./ownership/known-commits.js";
import { Ownership } from "./ownership/ownership.js";
import { TopicWatch } from "./ownership/topic-watch.js";
import type { Peering } from "./peering.js";
import type { ControlAccess, QueueContext } from "./queue-context.js";
import type { QueueParts } from "./queue-parts.js";
import type { QueueSettings } from "./queue-settings.js";
import type { Budget } from "./reading/budget.js";
import { Feeder } from "./reading/feeder.js";
import { checkHealth, type Health } from "./status/health.js";
import { explainIdle, type Idle } from "./status/idle.js";
import { Claims } from "./streams/claims.js";
import { Pull, type PullHost } from "./streams/pull.js";

/** How long a partition that moves waits for its last commit. */
const MAX_HAND_OVER_MS = 5000;
const DRAIN_POLL_MS = 20;

/**
 * Runs one queue, in turns. Anything that happens (a call, a fetch, a timer) only changes state and
 * asks for a turn; the turn then expires, dispatches, writes, reads and commits, in that order. Calls
 * that arrive together therefore share one response, one fetch and one commit.
 *
 * It is `running`, then `draining` (no new leases, settlements still taken), then `stopped`.
 */
export class QueueRunner<P extends Peering = Peering> implements PullHost {
  readonly parts: QueueParts;
  readonly peers: P;
  readonly clock: Clock;
  private mode: "running" | "draining" | "stopped" = "running";
  private readonly pulls = new Map<Stream, Pull>();
  private handsOver = false;
  private turnAsked = false;
  private timer: { readonly atMs: number; readonly cancel: Cancel } | undefined;
  private wasReady = false;

  constructor(
    settings: QueueSettings,
    surroundings: Surroundings,
    private readonly budget: Budget,
    control: ControlAccess,
    isReservedTopic: (topic: string) => boolean,
    createPeering: (parts: QueueParts) => P,
  ) {
    this.clock = surroundings.clock;
    const logger = surroundings.logger.child({ queue: settings.name });
    const board = new Board(settings.name, settings.policy, settings.redriveTopic);
    const problems = new Problems(logger);
    const context: QueueContext = {
      ...surroundings,
      logger,
      settings,
      board,
      problems,
      control,
      wake: () => this.wake(),
    };
    const knownCommits = new KnownCommits(context, new ControlGate(context));
    const watch = new TopicWatch(context, knownCommits, isReservedTopic, () => {
      ownership.dropReplacedTopics();
      if (!this.isStopping) group.subscribe(watch.partitions);
    });
    const group = surroundings.log.openGroup(settings.group, surroundings.identity, {
      assigned: async (assignment) => {
        board.rebalances++;
        committer.retryNow();
        this.peers.assigned(assignment);
        this.wake();
        await ownership.assign(partitionsOfMember(assignment, surroundings.identity), MAX_HAND_OVER_MS);
      },
      lost: () => ownership.lose(),
      changed: () => {
        problems.set("group", group.problem);
        this.wake();
      },
    });
    const dispatcher: Dispatcher = new Dispatcher(board, (ledger, count, nowMs) => feeder.topUp(ledger, count, nowMs));
    const settler = new Settler(board, dispatcher, surroundings.random);
    const committer = new Committer(context, group, knownCommits);
    const claims = new Claims(() => this.parts);
    const ownership = new Ownership(context, watch, knownCommits, settler, committer, (entry, stream) => {
      stream.followed ||= this.isStopping && !stream.isProxy;
      if (stream.followed) claims.add(stream, entry.leaseId, stream.moveAway(entry));
    });
    const feeder = new Feeder(
      context,
      budget,
      ownership,
      watch,
      () => dispatcher.streams.size + this.peers.remoteWorkers > 0,
    );
    const deadLetters = new DeadLetterWriter(context, settler, watch);
    const parts = {
      context,
      watch,
      knownCommits,
      group,
      dispatcher,
      settler,
      committer,
      ownership,
      claims,
      feeder,
      deadLetters,
    };
    // The peering is itself one of the parts that it is given.
    this.peers = createPeering(parts as QueueParts);
    this.parts = Object.assign(parts, { peering: this.peers });
  }

  get isStopping(): boolean {
    return this.mode !== "running";
  }

  get settings(): QueueSettings {
    return this.parts.context.settings;
  }

  /** Takes new settings while it runs. They must have the same topics, partitions, group and ordering. */
  update(settings: QueueSettings, paused: boolean): void {
    const { context } = this.parts;
    const before = context.settings.policy;
    context.settings = settings;
    context.board.policy = settings.policy;
    context.board.paused = paused;
    if (before.rateLimit !== settings.policy.rateLimit || before.maxInFlight !== settings.policy.maxInFlight)
      this.peers.limitsChanged();
    void this.parts.committer.recordControlUse(0);
    this.wake();
  }

  start(): void {
    void this.parts.watch.run();
    void this.parts.ownership.run();
  }

  health(): Health {
    if (this.isStopping) return { ready: false, problems: ["the server is stopping"] };
    const health = checkHealth(this.parts, this.wasReady);
    this.wasReady ||= health.ready;
    return health;
  }

  pull(options: StreamOptions, idleTimeoutMs: number, heldLeaseIds: readonly string[]): Pull {
    const stream = new Stream(options);
    const pull = new Pull(this, stream, idleTimeoutMs);
    this.parts.dispatcher.connect(stream);
    this.pulls.set(stream, pull);
    for (const leaseId of new Set(heldLeaseIds))
      this.parts.claims.add(stream, leaseId, { bytes: 0, leasedAtMs: this.clock.nowMs() });
    return pull;
  }

  review(stream: Stream): void {
    this.parts.dispatcher.review(stream);
    if (stream.listening) this.wake();
  }

  explainIdle(stream: Stream): Idle {
    return explainIdle(this.parts, stream);
  }

  disconnect(stream: Stream, workerLeft: boolean): void {
    this.pulls.delete(stream);
    stream.followed = this.isStopping;
    this.parts.dispatcher.disconnect(stream);
    this.peers.streamClosed(stream, workerLeft);
    if (workerLeft && stream.options.releaseOnDisconnect) this.parts.settler.releaseAll(stream, this.clock.nowMs());
    this.wake();
  }

  /**
   * Ends the streams, and hands the partitions over if another replica can take them. Resolves once
   * no lease that was given through this replica is live, or after `maxMs`.
   */
  async drain(maxMs: number): Promise<void> {
    const { context, deadLetters, group, ownership, claims } = this.parts;
    const untilMs = this.clock.nowMs() + maxMs;
    this.mode = "draining";
    for (const pull of this.pulls.values()) pull.notify();
    this.handsOver = this.peers.hasSuccessor;
    if (this.handsOver) group.subscribe([]);
    const isBusy = (): boolean =>
      context.board.leased.size + context.board.doomed.size + claims.size > 0 ||
      deadLetters.busy ||
      this.peers.isForwarding ||
      (this.handsOver && ownership.holdings.size > 0);
    while (isBusy() && this.clock.nowMs() < untilMs)
      await new Promise<void>((resolve) => this.clock.after(DRAIN_POLL_MS, resolve));
  }

  /** Commits, live leases included, and leaves the group, all within `maxMs`. */
  async stop(maxMs: number): Promise<void> {
    const { context, watch, ownership, group, feeder } = this.parts;
    const untilMs = this.clock.nowMs() + maxMs;
    watch.stop();
    if (!(await ownership.stop(maxMs * 0.8))) {
      context.logger.warn("the last commit was not confirmed, so the latest finishes may be delivered again");
    }
    this.mode = "stopped";
    this.timer?.cancel();
    feeder.close();
    this.peers.close();
    await within(this.clock, untilMs - this.clock.nowMs(), group.leave());
  }

  private wake(): void {
    if (this.turnAsked) return;
    this.turnAsked = true;
    this.clock.soon(() => this.turn());
  }

  private turn(): void {
    this.turnAsked = false;
    if (this.mode === "stopped") return;
    const { group, ownership, dispatcher, settler, deadLetters, feeder, committer } = this.parts;
    const nowMs = this.clock.nowMs();
    const isOwner = group.isLive && ownership.isVerified;

    settler.advance(nowMs);
    // Other replicas' workers are served until the partitions have gone.
    const isServing = this.mode === "running" || this.handsOver;
    const mayLease = isOwner && isServing && !this.parts.context.board.paused;
    let nextMs = Math.min(
      ownership.expireHeldKeys(nowMs),
      this.parts.claims.poll(nowMs),
      this.peers.dispatch(nowMs, mayLease),
    );
    for (const stream of dispatcher.news) this.pulls.get(stream)?.notify();
    dispatcher.news.clear();
    if (isServing) nextMs = Math.min(nextMs, feeder.poll(nowMs));
    if (isOwner) deadLetters.poll();
    nextMs = Math.min(nextMs, committer.poll(nowMs), settler.nextDueMs);
    this.budget.wakeWaiting();
    this.setTimer(nextMs, nowMs);
  }

  /** A timer that turns out too early costs one empty turn, which is cheaper than moving it each time. */
  private setTimer(atMs: number, nowMs: number): void {
    if (atMs >= (this.timer?.atMs ?? Infinity)) return;
    this.timer?.cancel();
    const cancel = this.clock.after(atMs - nowMs, () => {
      this.timer = undefined;
      this.wake();
    });
    this.timer = { atMs, cancel };
  }
}
